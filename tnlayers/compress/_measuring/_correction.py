"""What a user should know before relying on a correction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from tnlayers.compress._measuring._reporting import NO_DATA
from tnlayers.compress._report import CorrectionReport

# The next larger type of a quantizer leaves about half, for a tenth or a fifth more bytes.
_LITTLE_GAIN = 0.8
_MUCH_OUT_OF_REACH = 1 / 3
_NEGLIGIBLE = 1e-3  # as a KL divergence


def correction_warnings(
    report: CorrectionReport, without_terms: Sequence[str], their_share: float
) -> Iterator[str]:
    """`without_terms` names layers that can take none. Their share is of the divergence."""
    source, held_out, broad = report.calibration["source"], report.held_out, report.broad
    if held_out is None:
        yield "Nothing could be held out, so the gain was not measured. Give more calibration."
    elif (left := held_out.divergence.kept) > _LITTLE_GAIN:
        yield (
            f"The correction gains little: {left:.0%} of the divergence is left. More bits are "
            "likely a better use of the bytes; or raise extra_bytes."
        )
    elif report.divergence_measure == "KL" and held_out.divergence.before < _NEGLIGIBLE:
        yield (
            "The correction gains little: the quantized model was all but exact, at a divergence "
            f"of {held_out.divergence.before:.2g}."
        )
    elif broad is not None and broad.divergence.kept > _LITTLE_GAIN:
        yield (
            f"The correction gains little on text unlike the calibration: "
            f"{broad.divergence.kept:.0%} of the divergence is left there. If the model is to "
            "serve other kinds of text, add those to the calibration."
        )
    if their_share > _MUCH_OUT_OF_REACH:
        names = ", ".join(map(repr, without_terms[:3])) + ", ..." * (len(without_terms) > 3)
        yield (
            f"{their_share:.0%} of the divergence comes from layers that get no term ({names}). "
            "Give those more bits. For a table that is also the head, llama-quantize has "
            "--output-tensor-type and --token-embedding-type."
        )
    if source != "data":
        yield f"No calibration data was given, so {NO_DATA[source]}. Real data does better."
