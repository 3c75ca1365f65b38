"""Draws docs/served.png from the table "Beside int8" in docs/benchmarks.md.

python benchmarks/picture.py
"""

from __future__ import annotations

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
STYLES = {
    "dense int8": {"color": "0.25", "marker": "s"},
    "tnlayers": {"color": "tab:blue", "marker": "o"},
    "fewer blocks, trained": {"color": "tab:orange", "marker": "^"},
}
Point = tuple[str, float, float]  # the method, its speed and its quality


def read_points() -> dict[str, list[Point]]:
    section = (DOCS / "benchmarks.md").read_text(encoding="utf-8").partition("## Beside int8")[2]
    table = re.findall(r"(?:^\|.*\n)+", section, re.M)[0].splitlines()[2:]
    models: dict[str, list[Point]] = {}
    for line in table:
        model, method, speed, quality = (cell.strip() for cell in line.split("|")[1:5])
        if model:
            points = models[model.replace("`", "").replace(": ", "\n")] = []
        name = next((own for own in STYLES if method.startswith(own)), "fewer blocks, trained")
        points.append((name, float(speed.rstrip("*")), float(re.findall(r"[\d.]+", quality)[0])))
    return models


def main() -> None:
    models = read_points()
    figure = Figure((2.4 * len(models), 3.1), layout="constrained")
    handles = {}
    for axes, (title, points) in zip(figure.subplots(1, len(models)), models.items(), strict=True):
        for name, speed, quality in points:
            handles[name] = axes.scatter(speed, quality, s=50, zorder=2, **STYLES[name])
        worst, *_, best = sorted(quality for *_, quality in points)
        lowest = min(0.6 * best, 0.9 * worst)
        axes.set(xlim=(0.7, 3.5), ylim=(lowest, 1.04 * best), xlabel="times dense int8")
        axes.set_title(title, fontsize=9)
        axes.grid(alpha=0.3)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(DOCS / "served.png", dpi=110)


if __name__ == "__main__":
    main()
