"""The `tnlayers` command."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from rich.console import Console

from tnlayers._inputs import images, text
from tnlayers._inputs.models import Pretrained, open_model
from tnlayers._version import __version__
from tnlayers.compress import CompressionError, Report, compress_model, report
from tnlayers.compress._budget import parse_budgets
from tnlayers.compress._folder import check_destination
from tnlayers.compress._load import read_report
from tnlayers.compress._modules import usable_device
from tnlayers.compress._registry import select_formats
from tnlayers.compress._render import printable
from tnlayers.compress._save import write

__all__ = ["main"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tnlayers: error: {printable(message)} (see '{self.prog} --help')\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tnlayers", description="Compress pretrained networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"tnlayers {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    compress = commands.add_parser(
        "compress", help="compress a model and save it", allow_abbrev=False
    )
    compress.set_defaults(run=_compress)
    add = compress.add_argument
    add("model", metavar="MODEL", help="a Hugging Face or timm id, a torchvision name, or a folder")
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="a new or empty folder")
    add(
        "--keep-params", type=float, metavar="F", help="fraction of parameters kept (default: 0.75)"
    )
    add("--keep-macs", type=float, metavar="F", help="fraction of multiply-accumulates kept")
    add("--calibration", type=Path, metavar="PATH", help="a folder of images, or a text file")
    add("--encoding", help="of the text file, if it is neither UTF-8 nor UTF-16")
    add("--include", action="append", metavar="PATTERN", help="compress only these modules")
    add("--exclude", action="append", metavar="PATTERN", help="leave these modules dense")
    add("--formats", metavar="LIST", help="some of lowrank,cp,tucker,tt,tr")
    add("--device", help="where statistics and solves run (default: cpu)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--quiet", action="store_true", help="show no progress")

    show = commands.add_parser("report", help="print a saved model's report", allow_abbrev=False)
    show.set_defaults(run=_report)
    show.add_argument("folder", type=Path, metavar="FOLDER")
    show.add_argument("--json", action="store_true", help="print it as JSON")
    return parser


def _say(message: str) -> None:
    print(f"tnlayers: {printable(message)}", file=sys.stderr)


def _show(result: Report) -> None:
    if sys.stdout.isatty():
        Console().print(result)
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(str(result).replace("─", "-").encode(encoding, "backslashreplace").decode(encoding))


def _calibration(args: argparse.Namespace, loaded: Pretrained, skipped: list[Path]) -> Any:
    path, model = args.calibration, loaded.model
    if path is None:
        return None
    if loaded.image_transform is not None:
        if not path.is_dir():
            raise CompressionError(
                f"{args.model} takes images, so --calibration must be a folder of them"
            )
        dtype = next(model.parameters()).dtype
        batches = images.image_batches(path, loaded.image_transform, args.seed, skipped)
        return (batch.to(dtype) for batch in batches)
    if loaded.tokenizer is not None:
        if path.is_dir():
            raise CompressionError(f"{args.model} takes text, so --calibration must be a text file")
        return text.text_batches(text.read_text(path, args.encoding), loaded.tokenizer, model)
    raise CompressionError(
        f"{args.model} comes with no tokenizer or image processor to read {path} with; add one "
        "to its folder, or pass batches to tnlayers.compress_model in Python"
    )


def _compress(args: argparse.Namespace) -> None:
    # All that needs no model is checked before one is downloaded.
    parse_budgets(args.keep_params, args.keep_macs)
    usable_device(args.device)
    formats = None if args.formats is None else [name.strip() for name in args.formats.split(",")]
    for name in formats or ():
        select_formats(name)
    check_destination(args.output)
    if args.calibration is not None and not args.calibration.exists():
        raise CompressionError(
            f"{args.calibration} does not exist; --calibration is a folder of images or a text file"
        )

    loaded = open_model(args.model)
    skipped: list[Path] = []
    small = compress_model(
        loaded.model,
        _calibration(args, loaded, skipped),
        keep_params=args.keep_params,
        keep_macs=args.keep_macs,
        include=args.include,
        exclude=args.exclude,
        formats=formats,
        device=args.device,
        seed=args.seed,
        progress=not args.quiet,
    )
    write(small, args.output, getattr(loaded.processor, "save_pretrained", None))
    _show(report(small))
    if skipped:
        names = ", ".join(str(path.relative_to(args.calibration)) for path in sorted(skipped)[:10])
        more = ", ..." if len(skipped) > 10 else ""
        _say(f"skipped {len(skipped)} of the files read, as not images or damaged: {names}{more}")
    _say(f"saved to {args.output}")


def _report(args: argparse.Namespace) -> None:
    result = read_report(args.folder)
    if args.json:
        print(json.dumps(result.to_dict(), indent=2))
    else:
        _show(result)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough; Python must not try the pipe again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (CompressionError, ImportError, OSError, MemoryError) as error:
        _say(f"error: {' '.join(str(error).split()) or type(error).__name__}")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return 0
