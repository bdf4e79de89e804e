"""MkDocs hooks that let the manual's pages be read both as Markdown and as a site."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_SOURCE_LINK = re.compile(r"\[([^\]]+)\]\(\.\./[^)]+\)")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The site holds no source files, so a link to one keeps only its text."""
    return _SOURCE_LINK.sub(r"\1", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the formulas need no script and no network."""

    def as_mathml(match: re.Match[str]) -> str:
        formula = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        return f"<{match[1]}>{formula}</{match[1]}>"

    return _FORMULA.sub(as_mathml, content)
