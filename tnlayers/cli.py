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
from typing import Any

import torch
import torch.distributed as dist
from rich.console import Console

from tnlayers._arguments import make_parser
from tnlayers._extras import require
from tnlayers._inputs.calibration import CalibrationFiles
from tnlayers._inputs.models import open_model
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
from tnlayers.compress._export import check_path, export_quietly
from tnlayers.compress._modules import select_formats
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
        batches = group.run(
            lambda: files.batches(args.model, loaded) if files and not group.rank else None
        )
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


_COMMANDS = {
    "compress": _compress,
    "sweep": _sweep,
    "correct": _correct,
    "export": _export,
    "report": _report,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = make_parser().parse_args(argv)
    try:
        _COMMANDS[args.command](args)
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
