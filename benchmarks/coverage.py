"""How many architectures compress at the default budget, save, load, and give the same outputs.

    python benchmarks/coverage.py [--groups image timm ...] [--only llama ...] [--work FILE]

Prints a table of docs/benchmarks.md, and the reason of each failure. The models are small and
untrained, so this measures no quality. With `--work`, finished ones are kept for a later run.
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch
import transformers
from _architectures import GROUPS, build, names, output_of
from _timing import hardware, markdown

import tnlayers

NOT_BUILT, PASSED = "not built", "passed"


def outcome(name: str, group: str) -> str:
    built = build(name, group)
    if built is None:
        return NOT_BUILT
    model, batch = built
    try:
        small = tnlayers.compress_model(model, [batch], progress=False)
        with tempfile.TemporaryDirectory() as folder:
            tnlayers.save(small, folder)
            loaded = tnlayers.load(folder)
        torch.testing.assert_close(output_of(loaded, batch), output_of(small, batch))
        after, before = (sum(p.numel() for p in own.parameters()) for own in (loaded, model))
        if after > 0.75 * before:
            return f"kept {after / before:.3f} of the parameters"
    except Exception as error:
        return f"{type(error).__name__}: {' '.join(str(error).split())[:600]}"
    return next((own for own in tnlayers.report(small).warnings if "failed to" in own), PASSED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--only", nargs="+", help="model types, such as llama, or timm's modules")
    parser.add_argument("--work", type=Path, metavar="FILE")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    outcomes = json.loads(args.work.read_text()) if args.work and args.work.exists() else {}
    rows, failures = [], []
    for group in args.groups:
        done = outcomes.setdefault(group, {})  # A class in two groups gets each one's inputs.
        chosen = [
            own for own in names(group) if not args.only or own.partition(":")[0] in args.only
        ]
        for name in (name for name in chosen if name not in done):
            start = time.perf_counter()
            done[name] = outcome(name, group)
            print(f"{name}, {time.perf_counter() - start:.0f} s: {done[name]}", file=sys.stderr)
            if args.work:
                args.work.write_text(json.dumps(outcomes))
        built = [name for name in chosen if done[name] != NOT_BUILT]
        failed = [f"- `{name}`: {done[name]}" for name in built if done[name] != PASSED]
        passed = len(built) - len(failed)
        rows.append(
            [
                group,
                *map(str, (len(chosen), len(built), passed)),
                f"{passed / max(len(built), 1):.1%}",
            ]
        )
        failures += failed
    table = markdown(["Group", "Architectures", "Built small", "Passed", "Share"], rows)
    print(f"Measured on: {hardware()}", table, "\n".join(failures), sep="\n\n")


if __name__ == "__main__":
    main()
