"""`Policy`: what kind of model this is, and the numbers that trade time against quality."""

from __future__ import annotations

import dataclasses
import logging
from dataclasses import dataclass

EFFORTS = ("quick", "normal", "thorough")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Policy:
    """It is decided once, and the report keeps it. `docs/method.md` has the measurements."""

    effort: str = "normal"
    reads_text: bool = False
    is_language_model: bool = False  # a causal one, which is called in the usual way
    # The later blocks of a pre-norm transformer undo part of an earlier one's error by themselves.
    # Error compensation makes them give their dense outputs, and then they no longer do.
    compensates: bool = True

    # Input rows for each of a layer's features. With few, most of its moment is damping.
    rows_per_feature: int = 6
    # The rows of one sample are alike: they are all about the few things that it predicts.
    least_predictions: int = 192
    # What a language model writes itself, as a share of the data, stands for other kinds of text.
    own_text_share: float = 0.0
    # The batches that get a backward pass. A moment of gradients is damped, and needs few.
    gradient_share: float = 0.18
    # Whether the inputs of the other batches count too. Without them, wide layers are much damped.
    reads_all_inputs: bool = True
    # The rows that a narrow layer's moment is taken over; a wide one takes a multiple of its width.
    moment_rows: int = 16384
    # Damping for the inputs that the calibration lacks, as a share of a typical feature's energy.
    unseen_damping: float = 0.0
    # The share of that in the final fit of a narrowed layer, whose other units then make up more.
    narrowed_damping: float = 0.2
    # The least damping of a moment of gradients, in the same unit.
    gradient_damping: float = 0.3

    # The iterations of the quick fits behind the estimates; at 1 a fit has converged.
    estimate_effort: float = 0.025
    # Each round measures the layers whose choice has moved far from where they were last tried.
    trial_rounds: int = 3
    trial_samples: int = 16
    trial_rows: int = 256
    # Where the fit compensates for nothing, a whole plan can be measured in place of its layers.
    attribution_rounds: int = 0
    # The inputs that each such round reads, as a share of the fit's.
    attribution_share: float = 0.22
    # The most whole plans that are fitted and measured, where the estimates cannot be trusted.
    plan_fits: int = 24

    # The batches that error compensation reads, of those that the statistics were given.
    fit_share: float = 0.5
    # Whether its ridge is chosen on rows that are held out. Each one tried is a Cholesky factor.
    validates_ridge: bool = True
    # The iterations of a final fit; and the least, for a large layer that causes little loss.
    fit_effort: float = 0.25
    least_fit_effort: float = 0.09
    # Steps of gain correction, which stands in for error compensation; and the rows of each.
    gain_steps: int = 0
    gain_rows: int = 256

    # Steps of distillation that need no asking. They train the layers that stay dense too.
    distill_steps: int = 0
    # There are fewer of them if the dense model would take more MACs than this.
    distill_macs: int = 5 * 10**12
    # The dense model's MACs in a step. Many small steps do better than a few large ones.
    step_macs: int = 10**10

    # The rounds in which the report times the dense model and the result.
    timing_rounds: int = 3

    @property
    def trial_settings(self) -> tuple[float, ...]:
        return self.reads_all_inputs, self.estimate_effort, self.trial_samples, self.trial_rows

    @property
    def fit_settings(self) -> tuple[float, ...]:
        """All that differs between efforts, and changes a fit."""
        return (
            self.reads_all_inputs,
            self.fit_share,
            self.validates_ridge,
            self.fit_effort,
            self.least_fit_effort,
            self.gain_steps,
        )


def decide_policy(
    effort: str, reads_text: bool, is_language_model: bool, is_pre_norm: bool
) -> Policy:
    policy = Policy(effort, reads_text, is_language_model, not (is_language_model or is_pre_norm))
    if reads_text or not policy.compensates:
        policy = dataclasses.replace(policy, unseen_damping=0.15)
    if not policy.compensates:
        policy = dataclasses.replace(policy, attribution_rounds=4, gain_steps=12)
    if is_language_model:
        # Each token is a prediction. Time does more for the perplexity in trials than in gains.
        policy = dataclasses.replace(
            policy,
            least_predictions=18432,
            own_text_share=0.15,
            narrowed_damping=1.0,
            trial_rounds=2,
            attribution_rounds=0,  # With so many predictions, trials do as well.
            trial_rows=512,
            gain_steps=0,
        )
    if effort == "quick":
        policy = dataclasses.replace(
            policy,
            reads_all_inputs=False,
            trial_rounds=0 if is_language_model else 1,
            trial_samples=8,
            attribution_rounds=min(policy.attribution_rounds, 2),
            plan_fits=6,
            estimate_effort=0.012,
            fit_share=0.2,
            validates_ridge=False,
            fit_effort=0.06,
            least_fit_effort=0.03,
            gain_steps=0,
            timing_rounds=1,
        )
    if effort == "thorough":
        # A language model's step is a whole text, and holds hundreds of predictions.
        policy = dataclasses.replace(policy, distill_steps=100 if is_language_model else 200)
        if reads_text and not is_language_model:
            policy = dataclasses.replace(policy, distill_steps=800, step_macs=4 * 10**9)
    _log.info("error compensation is %s; %s", "on" if policy.compensates else "off", policy)
    return policy


def for_correction(policy: Policy) -> Policy:
    """`docs/correction.md` has the measurements."""
    return dataclasses.replace(
        policy, gradient_damping=1.0, gain_steps=0, attribution_rounds=0, trial_rounds=0
    )
