"""`CompressionCallback`."""

from __future__ import annotations

import copy
import inspect
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch

from tnlayers.compress import BudgetError, CompressionError, compress_model
from tnlayers.compress._training import (
    Changes,
    ProcessGroup,
    adopt,
    brief,
    check_reach,
    check_selection,
    compress_stage,
    history_of,
    parameter_count,
    plan_of,
)
from tnlayers.core._kernels import count
from tnlayers.lightning import _checkpoints, _rewire
from tnlayers.lightning import _packages as pl
from tnlayers.lightning._distiller import Distiller
from tnlayers.lightning._monitor import Monitor, restart_early_stopping
from tnlayers.lightning._schedule import make_schedule, open_schedule

_OWN = (
    "model",
    "calibration",
    "keep_params",
    "keep_macs",
    "min_agreement",
    "min_metric",
    "stock",
    "distributed",
    "inplace",
)


class CompressionCallback(pl.Callback):
    """Compress a `LightningModule`'s network with `compress_model`, once or in stages.

    After a stage the optimizers, their schedulers and DDP act on the new parameters, and all other
    parameters keep their optimizer state. Checkpoints carry the plan, so a run resumes from any
    stage. Each epoch logs `compression/params`, `compression/macs` and the fractions kept.

    Args:
        keep_params, keep_macs: the fraction of the original network that is kept, or a falling list
            with one for each stage.
        at_epochs: the epoch, from 0, at whose start each stage happens. By default 0, 1, 2 and on.
        monitor, min_metric: the name of a logged metric, and its least value. A stage then waits
            until the one before has reached that, and with no budgets each keeps 0.7 of the one
            before. Training ends with the smallest stage that held, in the module and in the best
            checkpoint.
        patience: the validations that a stage has, to reach `min_metric`.
        network: the name of the submodule to compress. By default a `Distiller`'s student; else the
            module itself if it has a `forward`; else its only child that has parameters.
        calibration: batches, which are read at every stage. By default the training loader's.
        calibration_batches: the most batches to read. By default, as many as help.
        options: for `compress_model`: `include`, `exclude`, `formats`, `forward`, `seed` and so on.
    """

    _monitor: Monitor | None = None
    _has_validated = False

    def __init__(
        self,
        keep_params: float | Sequence[float] | None = None,
        keep_macs: float | Sequence[float] | None = None,
        *,
        at_epochs: int | Sequence[int] | None = None,
        monitor: str | None = None,
        min_metric: float | None = None,
        patience: int = 3,
        network: str | None = None,
        calibration: Any = None,
        calibration_batches: int | None = None,
        **options: Any,
    ) -> None:
        if monitor is None and min_metric is None:
            self._stages = make_schedule(keep_params, keep_macs, at_epochs)
        else:
            self._stages = open_schedule(keep_params, keep_macs, at_epochs)
            self._monitor = Monitor(monitor, min_metric, patience, len(self._stages))
        known = [name for name in inspect.signature(compress_model).parameters if name not in _OWN]
        for name in sorted(options.keys() - known):
            raise CompressionError(f"unknown option {name!r}; the options are {', '.join(known)}")
        if isinstance(calibration, Iterator) and len(self._stages) > 1:
            raise CompressionError(
                "calibration is read at every stage; give a list or a DataLoader"
            )
        if calibration_batches is not None:
            count(calibration_batches, "calibration_batches")
        self._network, self._options = network, options
        self._calibration, self._most = calibration, calibration_batches

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        _checkpoints.carry_plan(pl_module)
        if self._monitor is not None and stage == "fit" and not history_of(pl_module).stages:
            self._monitor.reset()  # What has held was another module's.

    def state_dict(self) -> dict[str, Any]:
        return {} if self._monitor is None else dict(self._monitor.state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._monitor is not None:
            self._monitor.state = dict(state_dict)

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        _rewire.require_supported(trainer)
        history, last = history_of(pl_module), self._stages[-1].epoch
        history.network = self._find_network(pl_module)
        if self._monitor is not None:
            self._monitor.start()
            self._has_validated = False
        elif trainer.max_epochs is not None and 0 <= trainer.max_epochs <= last:
            warnings.warn(
                f"the last stage is at epoch {last}, counted from 0, and training stops before it, "
                f"at max_epochs={trainer.max_epochs}",
                stacklevel=2,
            )
        if getattr(trainer.strategy, "_start_method", "popen") != "popen":
            warnings.warn(
                "the processes that this strategy starts hand only weights back, so the module in "
                "the main process stays dense; load a checkpoint afterwards, or use strategy='ddp'",
                stacklevel=2,
            )
        if not history.stages:
            # A filter that matches nothing should not wait for its stage to say so.
            check_selection(pl_module.get_submodule(history.network), self._options)
        _rewire.regroup(trainer, history.groups)
        history.groups = []

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not (history := history_of(pl_module)).stages:
            # Under a monitor, a later budget that is out of reach is the natural end.
            budget = self._stages[-1 if self._monitor is None else 0].budget
            forward = self._options.get(
                "forward", pl_module._forward if isinstance(pl_module, Distiller) else None
            )
            network = pl_module.get_submodule(history.network)
            check_reach(network, budget, lambda: self._spare_batches(trainer), forward)
        if self._monitor is not None and self._monitor.state["is_over"]:
            self._monitor.stop(trainer)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._monitor is not None:
            self._monitor.pass_over_logged(trainer)
        self._advance_if_due(trainer, pl_module)

    def _advance_if_due(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        due = sum(stage.epoch <= trainer.current_epoch for stage in self._stages)
        done = history_of(pl_module).stages
        if self._monitor is not None:
            due = min(due, done + self._monitor.may_shrink(pl_module))
        if due > done:
            self._advance(trainer, pl_module, due)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Lightning skips the start of the first epoch after some resumptions.
        self._advance_if_due(trainer, pl_module)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        history = history_of(pl_module)
        values = {"params": float(parameter_count(pl_module.get_submodule(history.network)))}
        for name in ("params", "macs"):
            change = (history.report or {}).get(name)
            if change is not None:
                values[name] = change["after"]
                values[f"kept_{name}"] = (
                    change["after"] / change["before"] if change["before"] else 1
                )
        pl_module.log_dict(
            {f"compression/{k}": float(v) for k, v in values.items()}, sync_dist=True
        )
        if self._monitor is not None:
            if self._has_validated or not trainer.enable_validation:
                self._monitor.require_logged(trainer)
            self._monitor.judge(trainer, pl_module)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._monitor is not None and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._has_validated = True
            self._monitor.judge(trainer, pl_module)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._monitor is not None:
            self._monitor.finish(trainer, pl_module)

    # A run that resumes after its last epoch has no training to end.
    on_fit_end = on_train_end

    def _find_network(self, module: pl.LightningModule) -> str:
        children = [name for name, child in module.named_children() if parameter_count(child)]
        has_forward = all(
            type(module).forward is not own.LightningModule.forward for own in pl.PACKAGES
        )
        if self._network is not None:
            if self._network in dict(module.named_modules(remove_duplicate=False)):
                return self._network
        elif isinstance(module, Distiller):
            return "student"
        elif has_forward or "forward" in self._options:
            return ""
        elif len(children) == 1:
            return children[0]
        what = "has no forward" if self._network is None else f"has no {self._network!r}"
        raise CompressionError(
            f"this {type(module).__name__} {what}; give network= the name of the submodule to "
            f"compress, such as one of {children}"
        )

    def _batches(self, trainer: pl.Trainer) -> Any:
        loader = trainer.train_dataloader if self._calibration is None else self._calibration
        if self._calibration is not None and isinstance(loader, torch.Tensor | dict):
            return loader
        if self._calibration is None:
            is_several = isinstance(loader, dict) or (
                isinstance(loader, list | tuple)
                and isinstance(loader[0], torch.utils.data.DataLoader)
            )
            if is_several or isinstance(loader, Iterator) or not isinstance(loader, Iterable):
                raise CompressionError(
                    "the training data is not one loader that can be read twice; give calibration="
                )
        if isinstance(loader, torch.utils.data.DataLoader):
            # With persistent workers, a second pass would reset the one that training is on.
            loader = copy.copy(loader)
            loader._iterator = None
        return self._prepared(trainer, loader)

    def _spare_batches(self, trainer: pl.Trainer) -> Any:
        """The calibration, unless reading it would use it up."""
        return None if isinstance(self._calibration, Iterator) else self._batches(trainer)

    def _prepared(self, trainer: pl.Trainer, loader: Any) -> Iterator[Any]:
        """Batches as `training_step` would get them."""
        for batch in itertools.islice(loader, self._most):
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.lightning_module._on_before_batch_transfer(batch)
            yield trainer.strategy.batch_to_device(batch)

    def _compressed(
        self, trainer: pl.Trainer, module: pl.LightningModule, budget: dict[str, float]
    ) -> tuple[Changes, dict[str, Any]]:
        """The changes of this stage, and what it adds to the history."""
        history = history_of(module)
        network, prefix = module.get_submodule(history.network), f"{history.network}.".lstrip(".")
        options: dict[str, Any] = {"progress": trainer.progress_bar_callback is not None}
        if isinstance(module, Distiller) and history.network == "student":
            options["forward"] = module._forward
        earlier = [f"{name}.".removeprefix(prefix)[:-1] for name in history.made]
        options |= self._options | budget
        stage = compress_stage(network, earlier, self._batches(trainer), options)
        made = [(prefix + name).rstrip(".") for name in stage.made]
        return stage.changes.inside(history.network), {"made": made, "report": stage.report}

    def _advance(self, trainer: pl.Trainer, module: pl.LightningModule, stages: int) -> None:
        """The first rank compresses. The others follow its plan, and get its weights from DDP."""
        ranks = ProcessGroup(trainer.world_size > 1)

        def broadcast(value: Any) -> Any:
            ranks.all_gather(None)  # They wait here, and not under the strategy's timeout.
            return trainer.strategy.broadcast(value)

        plan: Any = None
        if trainer.is_global_zero:
            try:
                changes, news = self._compressed(trainer, module, self._stages[stages - 1].budget)
            except Exception as error:
                # Under a monitor, a budget that is out of reach is the natural end.
                if not (self._monitor and stages > 1 and isinstance(error, BudgetError)):
                    broadcast(brief(error))
                    raise
            else:
                replaced = _rewire.successors(module, changes.modules)
                adopt(module, plan_of(module) | news | {"stages": stages}, changes)
                plan = plan_of(module)
        plan = broadcast(plan)
        if isinstance(plan, str):
            raise CompressionError(f"compression failed on the first rank: {plan}")
        if plan is not None:
            _rewire.rewire(
                trainer, replaced if trainer.is_global_zero else _rewire.follow(module, plan)
            )
        if self._monitor is not None:
            restart_early_stopping(trainer)
            if plan is None:
                self._monitor.stop(trainer)
