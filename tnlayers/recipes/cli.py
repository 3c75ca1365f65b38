"""The command line of the recipes: Lightning's, with checks before anything runs."""

from __future__ import annotations

import inspect
import itertools
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from tnlayers import CompressionError, factorize
from tnlayers.compress._report import printable
from tnlayers.lightning._checkpoints import read_checkpoint, require_match
from tnlayers.recipes.callbacks import Export, SeedEachStep, network_of

__all__ = ["RecipeCLI", "main"]

_CONFIGS = Path(__file__).with_name("configs")


def _with_configs_found(args: Sequence[str]) -> list[str]:
    """`--config tt_mlp` means the config of that name here, unless it is a file too."""
    shipped = {path.stem: str(path) for path in _CONFIGS.glob("*.yaml")}
    result = []
    for before, argument in itertools.pairwise(["", *args]):
        flag, equals, name = argument.rpartition("=")
        if (flag if equals else before) in ("--config", "-c") and not Path(name).is_file():
            name = shipped.get(name, name)
        result.append(flag + equals + name)
    return result


class RecipeCLI(LightningCLI):
    def __init__(self, args: Sequence[str] | None = None, run: bool = True) -> None:
        warnings.filterwarnings(
            "ignore", ".*(does not have many workers|tensorboardX|eval mode|passed in a).*"
        )
        if args is None:  # Lightning reads these itself, and so does each process that it starts.
            sys.argv[1:] = _with_configs_found(sys.argv[1:])
        super().__init__(
            pl.LightningModule,
            pl.LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults={"callbacks": [SeedEachStep(), Export()]},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            args=None if args is None else _with_configs_found(args),
            run=run,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: LightningCLI.subcommands()[name] for name in ("fit", "validate", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.spec", "model.init_args.spec", apply_on="instantiate")
        parser.add_argument(
            "--factorize",
            type=dict[str, Any] | None,
            default=None,
            help="arguments of tnlayers.factorize, for the model's network",
        )

    def after_instantiate_classes(self) -> None:
        config = self.config if self.subcommand is None else self.config[self.subcommand]
        if options := config.get("factorize"):
            known = list(inspect.signature(factorize).parameters)[1:-1]
            for name in sorted(options.keys() - known):
                raise CompressionError(f"factorize has no {name!r}; it takes {', '.join(known)}")
            factorize(network_of(self.model), **options, inplace=True)

    def _parse_ckpt_path(self) -> None:
        """The config says which network runs. Lightning would let the checkpoint overrule it."""

    def before_fit(self) -> None:
        self._check_checkpoint(self.config_init["fit"], required=False)

    def before_validate(self) -> None:
        self._check_checkpoint(self.config_init["validate"], required=True)

    def before_test(self) -> None:
        self._check_checkpoint(self.config_init["test"], required=True)

    def _check_checkpoint(self, config: Any, required: bool) -> None:
        """Without a path, or with "last", take the newest under the config's root folder."""
        path, root = config["ckpt_path"], Path(self.trainer.default_root_dir)
        if path == "last" or (path is None and required):
            path = max(root.glob("**/*.ckpt"), key=lambda own: own.stat().st_mtime, default=None)
            if path is None:
                raise CompressionError(f"{root} holds no checkpoint; run fit, or give --ckpt_path")
        if path is not None:
            require_match(self.model, read_checkpoint(path))
            config["ckpt_path"] = str(path)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        RecipeCLI(argv)
    except (ValueError, ImportError, OSError) as error:
        # jsonargparse wraps what a constructor raises.
        cause: BaseException = error
        while not isinstance(cause, CompressionError) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, CompressionError):
            if isinstance(error, ValueError):
                raise
            cause = error
        print(f"recipes: error: {printable(' '.join(str(cause).split()))}", file=sys.stderr)
        return 1
    return 0
