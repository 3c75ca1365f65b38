"""Whether the tests of quality notice when a step of the method is switched off.

    python benchmarks/guards.py [--only convolutional encoder transformer language] [--seed N]

Prints a table of docs/benchmarks.md. It needs no data but the tests' own.
"""

from __future__ import annotations

import argparse
import contextlib
import sys
from pathlib import Path
from unittest import mock

from _timing import hardware, markdown

from tnlayers.compress._fitting import _fit
from tnlayers.compress._search import _trials
from tnlayers.compress._statistics import _statistics

SWITCHES = {
    "Whole method": None,
    "No gradient weighting": (_statistics.Statistics, "put_gradients", lambda *args: None),
    "No trials": (_trials.Trials, "plan", lambda self, choose: choose(self.losses)),
    "No error compensation": (_fit, "gather_compensation", lambda *args: None),
}
# A pre-norm model gets no error compensation to begin with.
UNUSED = {(name, "No error compensation") for name in ("transformer", "language")}


def main() -> None:
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from tests.quality.test_quality import LIMITS

    cases = {case.__name__: case for case in LIMITS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rows = []
    for name in args.only:
        limit = LIMITS[cases[name]]
        rows.append([name, f"{limit:g}"])
        for switch, patch in SWITCHES.items():
            if (name, switch) in UNUSED:
                rows[-1].append("not used")
                continue
            with mock.patch.object(*patch) if patch else contextlib.nullcontext():
                distance = cases[name](args.seed)
            rows[-1].append(f"{distance:.3g}" + ", fails" * (distance >= limit))
            print(name, switch, rows[-1][-1], file=sys.stderr)
    table = markdown(["Test", "Limit", *SWITCHES], rows)
    print(f"Measured on: {hardware()}", table, sep="\n\n")


if __name__ == "__main__":
    main()
