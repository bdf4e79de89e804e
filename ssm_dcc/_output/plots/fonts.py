"""Finds a font for names in scripts that Matplotlib's own font lacks, such as Chinese or Thai."""

import warnings
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.text import Text


@cache
def _characters_of(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())


@cache
def _family_with(character: str) -> str | None:
    fonts = sorted(
        font_manager.fontManager.ttflist, key=lambda f: (f.name != "DejaVu Sans", f.name)
    )
    # "Last Resort" holds a box for every character.
    usable = (font for font in fonts if font.style == "normal" and "Last Resort" not in font.name)
    return next((f.name for f in usable if ord(character) in _characters_of(f.fname)), None)


def drawable(text: str) -> str:
    """A character that no font holds is spelt by its number, so that two names stay distinct."""
    lacking = {c for c in text if not c.isascii() and _family_with(c) is None}
    if lacking:
        warnings.warn(
            "No font that Matplotlib knows can draw some of your names, so the plots show their "
            "characters' numbers. Rename them, or install a font such as Noto Sans CJK and delete "
            "the file fontlist*.json in matplotlib.get_cachedir().",
            stacklevel=1,  # So it is shown once, not once for each name.
        )
    return "".join(f"U+{ord(c):04X} " if c in lacking else c for c in text)


def make_legible(figure: Any) -> None:
    """Gives each text of a finished figure the fonts that it needs."""
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        text.set_text(drawable(text.get_text()))
        own = _characters_of(font_manager.findfont(text.get_fontproperties()))
        others = {_family_with(c) for c in text.get_text() if ord(c) not in own and not c.isascii()}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, others))])
