"""`CorrectionReport`: what a correction costs, and how much of the quantizer's damage it undoes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rich.console import Group, RenderableType
from rich.text import Text

from tnlayers.compress._modules import role_of
from tnlayers.compress._report._fields import Change
from tnlayers.compress._report._render import printable, short
from tnlayers.compress._report._terminal import as_text, table_of

_VLLM_LIMITS = (16, 32, 64, 128, 256, 320, 512)


@dataclass(frozen=True)
class TextQuality:
    """Against the dense model. Each `Change` is from the quantized model to the corrected one."""

    divergence: Change
    agreement: Change
    perplexity: Change | None
    dense_perplexity: float | None


@dataclass(frozen=True)
class TermReport:
    """A quantized layer. At `rank` 0 it has no term, and a `reason` if it could take none."""

    name: str
    rank: int
    bytes: int
    reason: str | None


@dataclass(frozen=True, repr=False)
class CorrectionReport:
    """`Correction.report`. Print it, or call `to_dict()`.

    Attributes:
        model: the dense model's class name.
        budget: what was asked for, by argument name.
        bytes: of the quantized model, and of that with the larger of the adapter's saved forms.
        extra_time: for a GGUF file, the estimated share that the terms add to a generated token.
        held_out: on held-out calibration, the `divergence` from the dense model, the `agreement`
            with it, and a language model's `perplexity`, each `before` and `after` the correction;
            and the `dense_perplexity`. It is `None` if nothing could be held out.
        broad: the same on text of all kinds, which a dense language model wrote; or `None`.
        divergence_measure: "KL", or for features half their mean "squared error".
        agreement_measure, calibration, seconds, warnings, skipped, policy, distillation: as in
            `Report`.
        layers: each quantized layer's `name`, `rank` and `bytes`, or the `reason` for no term.
    """

    model: str
    budget: dict[str, float]
    bytes: Change
    extra_time: float | None
    held_out: TextQuality | None
    broad: TextQuality | None
    divergence_measure: str
    agreement_measure: str | None
    calibration: dict[str, Any]
    seconds: float
    layers: list[TermReport]
    warnings: list[str]
    skipped: list[str]
    policy: dict[str, Any]
    distillation: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for `json.dumps`."""
        return dataclasses.asdict(self)

    def _verdict(self) -> str:
        added = self.bytes.after - self.bytes.before
        parts = [f"{short(added, 'B')} more ({added / self.bytes.before:.1%})"]
        if self.held_out is not None:
            parts.append(f"{self.held_out.divergence.kept:.0%} of the divergence is left")
        return ", ".join(parts)

    def _quality_rows(self) -> Iterator[list[str]]:
        source = self.calibration["source"]
        held_out = f"held-out {'calibration' if source == 'data' else source}"
        for where, own in ((held_out, self.held_out), ("broad text", self.broad)):
            if own is None:
                continue
            figures = [
                (f"{self.divergence_measure} divergence", own.divergence, 0.0, "{:.4g}"),
                ("perplexity", own.perplexity, own.dense_perplexity, "{:,.2f}"),
                (f"{self.agreement_measure} agreement", own.agreement, 1.0, "{:.3f}"),
            ]
            for what, change, dense, form in figures:
                if change is not None:
                    values = dense, change.before, change.after
                    yield [f"{what}, {where}", *map(form.format, values)]

    def _layer_rows(self) -> Iterator[list[str]]:
        roles: dict[tuple[str, str | None], list[TermReport]] = {}
        for layer in self.layers:
            roles.setdefault((role_of(layer.name), layer.reason), []).append(layer)
        for (role, reason), own in roles.items():
            ranks = sorted(layer.rank for layer in own if layer.rank)
            span = " to ".join(map(str, dict.fromkeys([*ranks[:1], *ranks[-1:]])))
            name = role.replace("#", "*") if len(own) > 1 else own[0].name
            size = short(sum(layer.bytes for layer in own), "B")
            yield [printable(name), f"{len(ranks)} of {len(own)}", span, size, reason or ""]

    def _notes(self) -> Iterator[str]:
        largest = max(layer.rank for layer in self.layers)
        if self.extra_time is not None:
            yield (
                f"On a CPU, llama.cpp should take about {self.extra_time:.0%} longer for a token. "
                "That is an estimate; extra_time= limits it."
            )
        elif self.policy["is_language_model"] and largest > _VLLM_LIMITS[0]:
            yield f"vLLM needs --max-lora-rank {min(k for k in _VLLM_LIMITS if k >= largest)}."
        if self.broad is not None:
            yield "Broad text is what the dense model wrote from random first words."
        yield from self.skipped

    def __rich__(self) -> Group:
        quality = [["", "Dense", "Quantized", "Corrected"], *self._quality_rows()]
        layers = [["Layers", "With a term", "Ranks", "Bytes", ""], *self._layer_rows()]
        measured: list[RenderableType] = ["", table_of(quality, range(1, 4))] if quality[1:] else []
        return Group(
            Text(printable(f"{self.model}, corrected in {self.seconds:.0f} s"), style="bold"),
            Text(self._verdict(), style="bold"),
            *measured,
            *(Text(f"\nWarning: {printable(own)}", style="yellow") for own in self.warnings),
            "",
            table_of(layers, range(1, 4)),
            "",
            *(Text(printable(note)) for note in self._notes()),
        )

    def __repr__(self) -> str:
        return as_text(self)
