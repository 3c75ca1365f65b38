"""Shrinking for as long as a logged metric holds."""

from __future__ import annotations

import copy
import itertools
import math
import numbers
import warnings
from typing import Any

import torch

from tnlayers.compress import BudgetError, CompressionError
from tnlayers.compress._training import history_of, map_tensors, plan_of
from tnlayers.core._kernels import is_count
from tnlayers.lightning import _packages as pl
from tnlayers.lightning import _rewire

_FILE_NAME = "smallest-{epoch}-{step}"


def restart_early_stopping(trainer: pl.Trainer) -> None:
    """A smaller network is not to be measured against the best score of a larger one."""
    for stopper in pl.callbacks_of(trainer, "EarlyStopping"):
        if stopper.wait_count >= max(stopper.patience, 1):
            trainer.should_stop = False
        stopper.wait_count = 0
        stopper.best_score = torch.tensor(math.inf if stopper.mode == "min" else -math.inf)


class Monitor:
    """Judges each stage, and keeps the last one that held. The dense network is stage 0."""

    def __init__(self, name: Any, floor: Any, patience: Any, stages: int) -> None:
        if not isinstance(name, str) or floor is None:
            raise BudgetError(
                "give both monitor=, the name of a logged metric, and min_metric=, its least "
                f"value; got {name!r} and {floor!r}"
            )
        if not isinstance(floor, numbers.Real | torch.Tensor) or not math.isfinite(floor):
            raise BudgetError(f"min_metric must be a number, got {floor!r}")
        if not is_count(patience) or patience < 1:
            raise CompressionError(f"patience must be a whole number above 0, got {patience!r}")
        if "loss" in name.lower() and float(floor) > 0:
            warnings.warn(
                f"higher is better for min_metric, and {name!r} sounds like a loss; if it is one, "
                "log its negative and monitor that",
                stacklevel=3,
            )
        self._name, self._floor, self._patience = name, float(floor), int(patience)
        self._stages = stages
        self._judged: Any = None  # Lightning keeps a logged value until a new one replaces it.
        self._is_running = False
        self.reset()

    def reset(self) -> None:
        # What a checkpoint keeps. `held` has a stage's plan, its weights and its metrics.
        self.state: dict[str, Any] = {"held": None, "misses": 0, "is_over": False}

    def start(self) -> None:
        self._is_running = True

    def pass_over_logged(self, trainer: pl.Trainer) -> None:
        """What stands there at the start of an epoch may be of an earlier stage."""
        self._judged = trainer.callback_metrics.get(self._name)

    def may_shrink(self, module: pl.LightningModule) -> bool:
        held = self.state["held"]
        has_held = held is not None and held["plan"]["stages"] == history_of(module).stages
        return has_held and not self.state["is_over"]

    def stop(self, trainer: pl.Trainer) -> None:
        self.state["is_over"] = trainer.should_stop = True

    def require_logged(self, trainer: pl.Trainer) -> None:
        if self._name not in trainer.callback_metrics:
            raise CompressionError(
                f"monitor={self._name!r} is not logged in training steps or validation; there are "
                f"{', '.join(map(repr, trainer.callback_metrics)) or 'none'}"
            )

    def judge(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        logged = trainer.callback_metrics.get(self._name)
        if logged is None or logged is self._judged:
            return
        self._judged, stage = logged, history_of(module).stages
        # All ranks must decide alike, even if the metric was logged without `sync_dist`.
        own = logged.detach().to(trainer.strategy.root_device, torch.float32, copy=True)
        value = trainer.strategy.reduce(own, reduce_op="mean")
        if value >= self._floor:
            metrics = {k: float(own) for k, own in trainer.callback_metrics.items()}
            weights = map_tensors(
                lambda t: t.detach().to("cpu", copy=True), dict(module.state_dict())
            )
            held = {"plan": copy.deepcopy(plan_of(module)), "weights": weights, "metrics": metrics}
            self.state |= {"held": held, "misses": 0}
            restart_early_stopping(trainer)
            self.state["is_over"] |= stage >= self._stages
        elif stage and not self.may_shrink(module):
            self.state["misses"] += 1
            self.state["is_over"] |= self.state["misses"] >= self._patience
        if self.state["is_over"]:
            self.stop(trainer)

    def finish(self, trainer: Any, module: pl.LightningModule) -> None:
        """Put the smallest stage that held into the module, and into the best checkpoint."""
        was_running, self._is_running, held = self._is_running, False, self.state["held"]
        if not was_running or trainer.fast_dev_run:
            return
        if held is None:
            warnings.warn(
                f"{self._name!r} never reached min_metric={self._floor:g}, so nothing was "
                "compressed; train for longer, or lower it",
                stacklevel=2,
            )
            return
        if held["plan"]["stages"] != history_of(module).stages:
            replaced = _rewire.follow(module, held["plan"])
            module.load_state_dict(held["weights"])
            _rewire.rewire(trainer, replaced)
        else:
            module.load_state_dict(held["weights"])
        for saver in pl.callbacks_of(trainer, "ModelCheckpoint"):
            if saver.save_top_k:
                _save_as_best(trainer, saver, held["metrics"].get(saver.monitor))


def _save_as_best(trainer: pl.Trainer, saver: Any, score: float | None) -> None:
    counts = {"epoch": trainer.current_epoch, "step": trainer.global_step}
    paths = (saver.format_checkpoint_name(counts, _FILE_NAME, k or None) for k in itertools.count())
    saver.best_model_path = next(own for own in paths if not saver.file_exists(own, trainer))
    saver.best_model_score = None if score is None else torch.tensor(score)
    trainer.save_checkpoint(saver.best_model_path, saver.save_weights_only)
