"""A short model card, from the report."""

from __future__ import annotations

import html
import json
import re

from tnlayers.compress._report import Report, notes, printable, title, total_rows

CARD = "README.md"


def _literal(text: str) -> str:
    """`text`, such that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]|#~$])", r"\\\1", html.escape(printable(text), quote=False))


def model_card(report: Report, library: str | None, base: str | None, is_stock: bool) -> str:
    """`base` is the Hub id of the model that was compressed."""
    metadata = {"library_name": library, "base_model": base, "tags": ["tnlayers"]}
    header, *totals = total_rows(report)
    table = [header, ["---"] * len(header), *([_literal(cell) for cell in row] for row in totals)]
    if is_stock:
        usage = f"It is an ordinary {library} model, and needs no tnlayers."
    else:
        usage = "It needs the `tnlayers` package: open it with `tnlayers.load(folder_or_id)`."
        if library not in (None, "torchvision"):
            usage += f" After `import tnlayers`, the loader of {library} opens it too."
    lines = [
        "---",
        *(f"{key}: {json.dumps(value)}" for key, value in metadata.items() if value),
        "---",
        "",
        f"# {_literal(title(report))}",
        "",
        f"This model was compressed with tnlayers. {usage}",
        "",
        *(f"| {' | '.join(row)} |" for row in table),
        "",
        *(f"- {_literal(note)}" for note in notes(report)),
        *(f"- **Warning:** {_literal(warning)}" for warning in report.warnings),
        "",
        "These figures were measured when it was compressed, before any later training.",
    ]
    return "\n".join(lines) + "\n"
