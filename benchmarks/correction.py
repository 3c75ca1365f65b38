"""What a correction is worth to a 4-bit language model, beside more bits and a simpler correction.

    python benchmarks/correction.py DATA --converter convert_hf_to_gguf.py [--only Q4_0 ...]

Prints the tables of docs/correction.md. llama.cpp's programs must be on the path, and judge the
GGUF rows themselves; the converter is in its sources. For `speed` they must be built with the CPU's
vector instructions. With `--work FOLDER`, results are kept for a later run.
"""

from __future__ import annotations

import argparse
import copy
import functools
import json
import pydoc_data.topics
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import _llama_cpp
import _one_rank
import torch
from _data import OTHER_WINDOWS, Language
from _timing import hardware, markdown

import tnlayers
from tnlayers.compress._quantized import open_quantized

MODELS = {"smol": "HuggingFaceTB/SmolLM2-135M", "gpt2": "openai-community/gpt2"}
EVAL_WINDOWS = 12
TORCHAO = "torchao-int4"


class Case(NamedTuple):
    model: str
    kind: str
    larger: tuple[str, ...] = ()  # the next types by size
    extra_bytes: float = 0.03
    efforts: tuple[str, ...] = ("normal", "thorough")
    extra_times: tuple[float, ...] = ()


CASES = {
    "Q4_0": Case("smol", "Q4_0", ("Q4_1",), extra_times=(0.05,)),
    "Q4_K_M": Case("smol", "Q4_K_M", ("Q5_K_M",)),
    "IQ4_NL": Case("smol", "IQ4_NL", ("Q4_K_M",), 0.14, ("normal",)),
    "torchao": Case("smol", TORCHAO, efforts=("normal",)),
    "gpt2": Case("gpt2", "IQ4_XS", ("Q4_K_S",)),
    "gpt2-blocks": Case("gpt2", "IQ4_XS+F16", ("Q4_K_S+F16",), efforts=("normal",)),
}


def made(path: Path, make: Callable[[Path], object]) -> Path:
    """A run that is killed leaves nothing under this name."""
    if not path.exists():
        make(partial := path.with_name(f"partial-{path.name}"))
        partial.rename(path)
    return path


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    return json.loads(made(path, lambda out: out.write_text(json.dumps(compute()))).read_text())


def size_of(path: Path) -> int:
    return sum(own.stat().st_size for own in (path.iterdir() if path.is_dir() else [path]))


class Bench:
    """One dense model, with its files in the work folder."""

    def __init__(self, args: argparse.Namespace, name: str) -> None:
        self.args, self.name = args, name
        self.task = Language(args.data, MODELS[name])

    def path(self, what: str) -> Path:
        return self.args.work / f"{self.name}-{what}"

    def gguf(self, kind: str) -> Path:
        convert = functools.partial(_llama_cpp.convert, self.task, self.args.converter)
        dense = made(self.path("F16.gguf"), convert)
        if kind == "F16":
            return dense
        weigh = functools.partial(
            _llama_cpp.importance, dense, self.task.folder / "calibration.txt"
        )
        matrix = made(self.path("imatrix.gguf"), weigh)
        quantize = functools.partial(_llama_cpp.quantize, dense, matrix, kind)
        return made(self.path(f"{kind}.gguf"), quantize)

    def quantized(self, kind: str) -> Any:
        if kind != TORCHAO:
            return self.gguf(kind)
        from torchao.quantization import IntxWeightOnlyConfig, PerGroup, quantize_

        # The head shares its weight with the table, and stays as it is.
        model = copy.deepcopy(self.task.model)
        quantize_(model.model.layers, IntxWeightOnlyConfig(torch.int4, PerGroup(32)))
        return model

    def size(self, kind: str) -> float:
        """torchao gives each 4-bit weight a byte on a CPU. Here it counts as half of one."""
        model = self.quantized(kind)
        weights = () if kind != TORCHAO else model.parameters()
        unpacked = sum(own.numel() for own in weights if hasattr(own, "qdata"))
        return open_quantized(model).bytes - unpacked / 2

    def extra_bytes(self, case: Case) -> float:
        held = open_quantized(self.quantized(case.kind)).bytes
        return case.extra_bytes * self.size(case.kind) / held

    def logits(self) -> Iterator[Path]:
        """The dense model's, on WikiText's test split and on Python's manual."""
        topics, other = pydoc_data.topics.topics, self.args.work / "other.txt"
        other.write_text("\n".join(topics[key] for key in sorted(topics)), encoding="utf-8")
        texts = (self.task.folder / "eval.txt", EVAL_WINDOWS), (other, OTHER_WINDOWS)
        for text, windows in texts:
            save = functools.partial(_llama_cpp.save_logits, self.gguf("F16"), text, windows)
            yield made(self.path(f"{text.stem}.logits"), save)

    @torch.no_grad()
    def divergences(self, kind: str, adapter: Path | None) -> list[float]:
        model = self.quantized(kind)
        if kind != TORCHAO:
            return [_llama_cpp.divergence(model, adapter, own) for own in self.logits()]
        if adapter is not None:
            import peft

            model = peft.PeftModel.from_pretrained(model, adapter)
        parts = {"eval": EVAL_WINDOWS, "other": OTHER_WINDOWS}
        texts = (self.task._windows(part)[:count].split(1) for part, count in parts.items())
        rows = ([self.task.divergences(model, ids) for ids in text] for text in texts)
        return [float(torch.cat(own).mean()) for own in rows]

    def scores(self, kind: str, adapter: Path | None = None) -> list[float]:
        name = self.path(f"{kind}.json") if adapter is None else Path(f"{adapter}.json")
        return kept(name, lambda: self.divergences(kind, adapter))

    def adapter_path(self, case: Case, label: str) -> Path:
        return self.path(f"{case.kind}-{label}{'.gguf' * (case.kind != TORCHAO)}")

    def ours(self, case: Case, effort: str, extra_time: float | None = None) -> Path:
        def make(out: Path) -> None:
            correction = tnlayers.correct(
                self.quantized(case.kind),
                self.task.model,
                self.task.calibration(),
                extra_bytes=self.extra_bytes(case),
                extra_time=extra_time,
                effort=effort,
                resume=self.args.work / "resume",
            )
            print(correction.report, file=sys.stderr)
            correction.save(out)

        return made(self.adapter_path(case, effort + f"-{extra_time}" * bool(extra_time)), make)

    def rival(self, case: Case) -> Path:
        def make(out: Path) -> None:
            stored = made(
                self.path("roots.pt"), lambda out: torch.save(_one_rank.input_roots(self.task), out)
            )
            model = self.quantized(case.kind)
            _one_rank.write(self.task, model, torch.load(stored), self.extra_bytes(case), out)

        return made(self.adapter_path(case, "one-rank"), make)

    def adapters(self, case: Case) -> dict[str, Path]:
        efforts = [own for own in case.efforts if own in self.args.efforts]
        found = {f'+ correction, `"{own}"`': self.ours(case, own) for own in efforts}
        for limit in case.extra_times:
            found[f"+ correction, `extra_time={limit}`"] = self.ours(case, "normal", limit)
        return found | {"+ under `A` alone, at one rank": self.rival(case)}

    def quality(self, case: Case) -> Iterator[list[str]]:
        size, before = self.size(case.kind), self.scores(case.kind)

        def row(label: str, size: float, scores: list[float]) -> list[str]:
            cells = (f"{a:.4f} ({a / b:.2f})" for a, b in zip(scores, before, strict=True))
            return [label, f"{size / 1e6:.1f}", *cells]

        yield row(f"**{MODELS[self.name].partition('/')[2]}, {case.kind}**", size, before)
        for label, adapter in self.adapters(case).items():
            yield row(label, size + size_of(adapter), self.scores(case.kind, adapter))
        for kind in case.larger:
            yield row(kind, size_of(self.gguf(kind)), self.scores(kind))

    def speed(self, case: Case) -> Iterator[list[str]]:
        adapters = {f"**{MODELS[self.name].partition('/')[2]}, {case.kind}**": None}
        adapters |= {k: own for k, own in self.adapters(case).items() if "thorough" not in k}
        times = _llama_cpp.token_times(self.gguf(case.kind), list(adapters.values()))
        for label, own in zip(adapters, times, strict=True):
            yield [label, f"{own:.2f}", f"{own / times[0] - 1:+.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that benchmarks/_data.py describes")
    parser.add_argument("--converter", type=Path, required=True, metavar="FILE")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--efforts", nargs="+", default=["normal", "thorough"])
    tables = {
        "quality": ["", "MB", "KL divergence, WikiText (share left)", "Other text"],
        "speed": ["", "ms a token", "Slower by"],
    }
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--work", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    print(f"Measured on: {hardware()}")
    with tempfile.TemporaryDirectory() as scratch:
        args.work = args.work or Path(scratch)
        args.work.mkdir(parents=True, exist_ok=True)
        bench = functools.cache(functools.partial(Bench, args))
        for table in args.tables:
            cases = [CASES[own] for own in args.only if table == "quality" or own != "torchao"]
            rows = [row for case in cases for row in getattr(bench(case.model), table)(case)]
            print(f"\n{markdown(tables[table], rows)}", flush=True)


if __name__ == "__main__":
    main()
