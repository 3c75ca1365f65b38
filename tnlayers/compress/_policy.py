"""`Policy`: what kind of model this is, and the numbers that trade time against quality."""

from __future__ import annotations

import dataclasses
import logging
from dataclasses import dataclass

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Policy:
    """It is decided once, and the report keeps it. `docs/method.md` has the measurements."""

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
    # The batches that get a backward pass, which triples their time.
    gradient_share: float = 0.4
    # The rows that a narrow layer's moment is taken over; a wide one takes a multiple of its width.
    moment_rows: int = 16384
    # Damping for the inputs that the calibration lacks, as a share of a typical feature's energy.
    unseen_damping: float = 0.0

    # The iterations of the quick fits behind the estimates; at 1 a fit has converged.
    estimate_effort: float = 0.06
    # Each round measures the layers whose choice has moved far from where they were last tried.
    trial_rounds: int = 3
    trial_samples: int = 32
    # Only where the fit compensates for nothing does a trial of many layers show its result.
    stage_rounds: int = 0

    # The iterations of a final fit; and the least, for a large layer that causes little loss.
    fit_effort: float = 0.4
    least_fit_effort: float = 0.11
    # Steps of gain correction, of one batch each. They stand in for error compensation.
    gain_steps: int = 0


def decide_policy(reads_text: bool, is_language_model: bool, is_pre_norm: bool) -> Policy:
    policy = Policy(reads_text, is_language_model, not (is_language_model or is_pre_norm))
    if reads_text or not policy.compensates:
        policy = dataclasses.replace(policy, unseen_damping=0.15)
    if not policy.compensates:
        policy = dataclasses.replace(policy, stage_rounds=2, gain_steps=12)
    if is_language_model:
        # Each token is a prediction. The estimates are close to begin with, and trials are dear.
        policy = dataclasses.replace(
            policy, least_predictions=18432, own_text_share=0.15, trial_rounds=1
        )
    _log.info("error compensation is %s; %s", "on" if policy.compensates else "off", policy)
    return policy
