"""`Exported`: what an export wrote, and what it measured."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from tnlayers.compress._report import printable

_POOR_AGREEMENT = 0.7


@dataclass(frozen=True)
class Exported:
    files: list[Path]
    inputs: str | None  # of a single graph
    timed_on: str
    int8: bool
    error: float  # relative, of ONNX Runtime's outputs against torch's
    agreement: float | None  # between those
    fit_agreement: float | None  # with the dense model, as the model's report has it
    seconds: float  # in ONNX Runtime
    torch_seconds: float
    dense_seconds: float | None  # of the dense architecture there, exported in the same way
    left_out: int = 0  # batches of the calibration, whose shapes the graph does not take
    dense_bytes: int | None = None  # of the dense architecture's files

    def __str__(self) -> str:
        size = sum(path.stat().st_size for path in self.files if path.exists())
        lines = [f"Size: {size / 1e6:.3g} MB, in {' and '.join(map(str, self.files))}"]
        if self.dense_bytes is not None:
            share, megabytes = size / self.dense_bytes, self.dense_bytes / 1e6
            lines.append(f"  {share:.0%} of the dense model's there ({megabytes:.3g} MB)")
        lines += [f"Inputs: {self.inputs}"] * bool(self.inputs)
        agreement = "" if self.agreement is None else f", agreement {self.agreement:.1%}"
        lines.append(f"Against torch: relative error {self.error:.2g}{agreement}")
        if self.fit_agreement is not None:
            lines.append(f"Before the export, against dense: agreement {self.fit_agreement:.1%}")
        lines.append(f"Speed on {self.timed_on}: {1000 * self.seconds:.3g} ms in ONNX Runtime")
        rivals = {
            f"the dense model{' with int8' * self.int8} there": self.dense_seconds,
            "this model in torch": self.torch_seconds,
        }
        for name, seconds in rivals.items():
            if seconds is not None:
                ratio = seconds / self.seconds
                lines.append(f"  {ratio:.2f} times as fast as {name} ({1000 * seconds:.3g} ms)")
        if self.left_out:
            lines.append(
                f"Warning: the model's trace fixes its input's shape, which {self.left_out} "
                "batches of the calibration do not have."
            )
        if self.int8 and (self.agreement or 0) < _POOR_AGREEMENT:
            lines.append("Warning: int8 changes this model's answers much; export it without.")
        return "\n".join(map(printable, lines))
