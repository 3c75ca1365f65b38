"""The arguments of the `tnlayers` command."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NoReturn

from tnlayers._version import __version__
from tnlayers.compress._export import RUNTIMES
from tnlayers.compress._policy import EFFORTS
from tnlayers.compress._report import printable
from tnlayers.compress._search import NOUNS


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


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tnlayers", description="Compress pretrained networks.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"tnlayers {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    compress = commands.add_parser(
        "compress", help="compress a model and save it", allow_abbrev=False
    )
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
    several.set_defaults(min_agreement=None)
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
    export.set_defaults(seed=0)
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
    show.add_argument("folder", type=Path, metavar="FOLDER", nargs="?")
    form = show.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print it as JSON")
    form(
        "--html", nargs="?", const="-", metavar="FILE", help="print it as a web page, or write that"
    )
    return parser
