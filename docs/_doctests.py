"""A hook for MkDocs: show doctests as code, where Markdown would read `>>>` as a quotation."""

import re
from typing import Any

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority

_DOCTEST = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
_BEFORE_FENCED_CODE = 26


class _Fence(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return _DOCTEST.sub(r"```python\n\g<0>\n```", "\n".join(lines)).split("\n")


class _Doctests(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_Fence(md), "doctests", _BEFORE_FENCED_CODE)


@event_priority(100)  # mkdocstrings copies the list of extensions in this event.
def on_config(config: Any) -> None:
    config.markdown_extensions.append(_Doctests())
