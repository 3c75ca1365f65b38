"""The `tnlayers` command."""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from rich.console import Console

from tnlayers._extras import require
from tnlayers._inputs.calibration import CalibrationFiles
from tnlayers._inputs.models import open_model
from tnlayers._version import __version__
from tnlayers.compress import (
    CompressionError,
    CorrectionReport,
    Report,
    Sweep,
    compress_model,
    report,
    save,
    sweep,
)
from tnlayers.compress._adapter import check_adapter_path, is_gguf
from tnlayers.compress._correct import correct_opened
from tnlayers.compress._errors import OwnClassError
from tnlayers.compress._executor import ProcessGroup
from tnlayers.compress._export import RUNTIMES, check_path, export_quietly
from tnlayers.compress._modules import select_formats
from tnlayers.compress._policy import EFFORTS
from tnlayers.compress._quantized import open_quantized
from tnlayers.compress._report import HTML_HEAD, printable
from tnlayers.compress._request import correction_request, make_request
from tnlayers.compress._saving import check_destination, read_report
from tnlayers.compress._search import NOUNS
from tnlayers.compress._sweep import parse_sweep

__all__ = ["main"]

_PASSED_ON = (
    "keep_params keep_macs keep_latency min_agreement effort runtime multiple_of stock "
    "distill_steps device max_memory resume seed"
)
_PASSED_TO_CORRECT = "extra_bytes extra_time effort include exclude device max_memory resume seed"
_MOST_NAMED = 100


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tnlayers: error: {printable(message)} (see '{self.prog} --help')\n")


def _fraction(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no fraction, such as 0.8 or 80%") from None


def _fractions(text: str) -> list[float]:
    return [_fraction(own.strip()) for own in text.split(",") if own.strip()]


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--calibration", type=Path, metavar="PATH", help="images, text, audio or arrays")
    add("--encoding", help="of the text, if it is neither UTF-8 nor UTF-16")
    add("--column", metavar="NAME", help="the column that holds the text; for pairs, two: a,b")


def _add_work(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--effort", choices=EFFORTS, default="normal", help="time against quality (default: normal)"
    )
    add("--device", help="where the work runs (default: an accelerator, if there is one)")
    add("--max-memory", metavar="SIZE", help="allowed for statistics, such as 4GB")
    add(
        "--resume",
        type=Path,
        metavar="FOLDER",
        help="keep finished steps here, and go on from them",
    )
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--quiet", action="store_true", help="show no progress")


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--runtime", choices=RUNTIMES, default="torch", help="where time counts (default: torch)")
    add("--new-tokens", type=int, metavar="N", help="time generate(), for so many tokens")
    add("--multiple-of", type=int, metavar="N", help="of ranks and widths (default: to quantize)")
    add("--distill-steps", type=int, default=0, metavar="N", help="steps of training (default: 0)")
    _add_calibration(parser)
    add("--include", action="append", metavar="PATTERN", help="compress only these modules")
    add("--exclude", action="append", metavar="PATTERN", help="leave these modules dense")
    add("--formats", metavar="LIST", help="such as skeleton,lowrank,cp,narrow,heads,branches")
    add("--stock", action="store_true", help="a smaller model that needs no tnlayers")
    _add_work(parser)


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
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="where to save it")
    add(
        "--keep-params",
        type=_fraction,
        metavar="F",
        help="fraction of parameters kept (default: 0.75)",
    )
    add("--keep-macs", type=_fraction, metavar="F", help="fraction of multiply-accumulates kept")
    add(
        "--keep-latency",
        type=_fraction,
        metavar="F",
        help="fraction of the time kept, as timed here",
    )
    add(
        "--min-agreement", type=_fraction, metavar="F", help="a quality floor, in place of a budget"
    )
    _add_method(compress)

    several = commands.add_parser(
        "sweep", help="compress to several budgets, and compare them", allow_abbrev=False
    )
    several.set_defaults(run=_sweep, min_agreement=None)
    add = several.add_argument
    add("model", metavar="MODEL", help="anything that compress takes")
    for resource, noun in NOUNS.items():
        text = f"fractions of the {noun} kept, such as 0.7,0.5,0.3"
        add(f"--keep-{resource}", type=_fractions, nargs="+", metavar="LIST", help=text)
    add("-o", "--output", type=Path, metavar="FOLDER", help="save each model in a folder below it")
    add("--plot", type=Path, metavar="FILE", help="write the picture, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print the table as JSON")
    _add_method(several)

    correct = commands.add_parser(
        "correct", help="fit a small adapter that improves a quantized model", allow_abbrev=False
    )
    correct.set_defaults(run=_correct)
    add = correct.add_argument
    add("quantized", metavar="QUANTIZED", help="a GGUF file, or a quantized model's id or folder")
    add("--dense", required=True, metavar="MODEL", help="the model that was quantized")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help="a .gguf file, or a folder")
    add("--extra-bytes", type=_fraction, default=0.03, metavar="F", help="(default: 0.03)")
    add("--extra-time", type=_fraction, metavar="F", help="most time added in llama.cpp")
    _add_calibration(correct)
    add("--include", action="append", metavar="PATTERN", help="correct only these modules")
    add("--exclude", action="append", metavar="PATTERN", help="give these modules no term")
    _add_work(correct)

    export = commands.add_parser("export", help="write a saved model as ONNX", allow_abbrev=False)
    export.set_defaults(run=_export, seed=0)
    add = export.add_argument
    add("model", metavar="FOLDER", help="a saved model, or anything that compress takes")
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="PATH",
        help="the .onnx file, or for --generate a folder",
    )
    add("--int8", action="store_true", help="quantize it; convolutions need --calibration")
    add("--generate", action="store_true", help="write a decoder with a key-value cache")
    _add_calibration(export)

    show = commands.add_parser("report", help="print a saved model's report", allow_abbrev=False)
    show.set_defaults(run=_report)
    show.add_argument("folder", type=Path, metavar="FOLDER", nargs="?")
    form = show.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print it as JSON")
    form(
        "--html", nargs="?", const="-", metavar="FILE", help="print it as a web page, or write that"
    )
    return parser


def _say(message: str) -> None:
    print(f"tnlayers: {printable(message)}", file=sys.stderr)


def _show(result: Report | CorrectionReport | Sweep[Any]) -> None:
    if sys.stdout.isatty():
        Console().print(result)
    else:
        print(result)


def _files(args: argparse.Namespace) -> CalibrationFiles | None:
    if args.calibration is None:
        return None
    if not args.calibration.exists():
        raise CompressionError(
            f"{args.calibration} does not exist; --calibration is a file or a folder of inputs"
        )
    return CalibrationFiles(args.calibration, args.encoding, args.column, args.seed, _say)


@contextlib.contextmanager
def _process_group() -> Iterator[ProcessGroup]:
    """Under torchrun, the processes that it started."""
    joins = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ
    joins = joins and dist.is_available() and not dist.is_initialized()
    if joins:
        dist.init_process_group("gloo")
    try:
        yield ProcessGroup(True)
    finally:
        if joins:
            dist.destroy_process_group()


def _say_skipped(files: CalibrationFiles | None) -> None:
    if files is not None and files.skipped:
        names = [str(path.relative_to(files.path)) for path in sorted(files.skipped)]
        shown = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
        _say(f"skipped {len(names)} of the files read, as damaged or of another kind: {shown}")


def _device(name: str | None) -> str:
    """Under `torchrun`, each process takes an accelerator of its own."""
    if name is None:
        found = (
            torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        )
        name = "cpu" if found is None else found.type
    is_shared = name not in ("cpu", "mps") and ":" not in name and "LOCAL_RANK" in os.environ
    return f"{name}:{os.environ['LOCAL_RANK']}" if is_shared else name


def _checked_options(args: argparse.Namespace) -> dict[str, Any]:
    """All that needs no model is checked before one is downloaded."""
    args.device = _device(args.device)
    options = {name: getattr(args, name) for name in _PASSED_ON.split()}
    make_request(**options)
    if args.resume and args.output and args.resume.resolve().is_relative_to(args.output.resolve()):
        raise CompressionError("--resume must be a folder outside the one that -o names")
    formats = None if args.formats is None else [name.strip() for name in args.formats.split(",")]
    for name in formats or ():
        select_formats(name)
    return options | {
        "example_inputs": None if args.new_tokens is None else {"max_new_tokens": args.new_tokens},
        "include": args.include,
        "exclude": args.exclude,
        "formats": formats,
        "progress": not args.quiet,
    }


def _run_on_model(
    args: argparse.Namespace, work: Callable[[Any, Any], Any], show: Callable[[Any, Any], None]
) -> None:
    """`work` takes the model and its calibration; `show` takes the result and the processor."""
    files = _files(args)
    with _process_group() as group:
        loaded = group.run(lambda: open_model(args.model))
        reads = files is not None and not group.rank
        batches = group.run(lambda: files.batches(args.model, loaded) if files and reads else None)
        result = work(loaded.model, batches)
    if not group.rank:
        show(result, loaded.processor)
        _say_skipped(files)
        if args.output is not None:
            _say(f"saved to {args.output}")


def _compress(args: argparse.Namespace) -> None:
    options = _checked_options(args)
    check_destination(args.output)

    def show(small: Any, processor: Any) -> None:
        save(small, args.output, processor=processor)
        _show(report(small))

    _run_on_model(args, functools.partial(compress_model, **options), show)


def _check_picture(path: Path) -> None:
    require("matplotlib.pyplot")
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise CompressionError(
            f"--plot is a .png, .svg or .pdf file in a folder that exists; got {path}"
        )


def _sweep(args: argparse.Namespace) -> None:
    lists = [vars(args).pop(f"keep_{resource}") for resource in NOUNS]
    resource, keeps = parse_sweep(*(own and list(itertools.chain(*own)) for own in lists))
    vars(args).update({f"keep_{own}": None for own in NOUNS})
    options = _checked_options(args)
    options[f"keep_{resource}"] = keeps
    del options["min_agreement"]
    folders = [args.output / f"keep-{resource}-{own:g}" for own in keeps if args.output]
    for folder in folders:
        check_destination(folder)
    if args.plot is not None:
        _check_picture(args.plot)

    def show(found: Sweep[Any], processor: Any) -> None:
        if args.json:
            print(json.dumps(found.to_dict(), indent=2))
        else:
            _show(found)
        for k, folder in enumerate(folders):
            if found.reports[k] is not None:
                save(found.model(k), folder, processor=processor)
        if args.plot is not None:
            found.plot().savefig(args.plot, dpi=150)
            _say(f"wrote {args.plot}")

    _run_on_model(args, functools.partial(sweep, **options), show)


def _correct(args: argparse.Namespace) -> None:
    # All that needs no model is checked before one is downloaded.
    args.device = _device(args.device)
    options = {name: getattr(args, name) for name in _PASSED_TO_CORRECT.split()}
    correction_request(**options)
    path = Path(args.quantized).expanduser()
    is_file = is_gguf(path) or path.is_file()
    check_adapter_path(args.output, is_file)
    files = _files(args)
    quantized = open_quantized(path if is_file else open_model(args.quantized).model)
    loaded = open_model(args.dense)
    batches = files.batches(args.dense, loaded) if files else None
    correction = correct_opened(
        quantized, loaded.model, batches, progress=not args.quiet, **options
    )
    correction.save(args.output)
    _show(correction.report)
    _say_skipped(files)
    _say(f"saved to {args.output}")


def _export(args: argparse.Namespace) -> None:
    check_path(args.output, args.generate)
    files = _files(args)
    try:
        loaded = open_model(args.model)
    except OwnClassError:
        raise CompressionError(
            f"{args.model} holds a model of your own class, so export it in Python: "
            "tnlayers.export(tnlayers.load(folder, model=YourModel()), path, calibration)"
        ) from None
    batches = files.batches(args.model, loaded) if files else None
    names = getattr(loaded.processor, "model_input_names", ())
    print(export_quietly(loaded.model, args.output, batches, args.int8, args.generate, names))
    _say_skipped(files)


def _write_page(page: str, path: Path) -> None:
    if path.is_file() and path.stat().st_size:
        with path.open(encoding="ascii", errors="replace") as file:
            if file.read(len(HTML_HEAD)) != HTML_HEAD:
                raise CompressionError(
                    f"{path} exists, and is not an earlier report; name a new file"
                )
    path.write_text(page, encoding="utf-8")
    _say(f"wrote {path}")


def _report(args: argparse.Namespace) -> None:
    if args.folder is None:
        if args.html in (None, "-"):
            raise CompressionError("report needs the FOLDER of a saved model")
        args.folder, args.html = Path(args.html), "-"  # It stood after --html.
    result = read_report(args.folder)
    if args.json:
        print(json.dumps(result.to_dict(), indent=2))
    elif args.html == "-":
        print(result.to_html(), end="")
    elif args.html is not None:
        _write_page(result.to_html(), Path(args.html))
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
