"""Users' names in any script: from a font that has their letters, or else spelled out."""

import contextlib
import functools
from typing import Any

import matplotlib
from matplotlib import font_manager

_DEFAULT = "DejaVu Sans"


@functools.cache
def _letters(family: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        path = font_manager.findfont(
            font_manager.FontProperties(family=[family]), fallback_to_default=False
        )
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    return frozenset()


def fonts_for(text: str) -> dict[str, Any]:
    """Matplotlib's settings for the installed fonts that cover most of this text."""
    families = [_DEFAULT]
    missing = {c for c in text if c.isprintable()} - _letters(_DEFAULT)
    installed = {font.name for font in font_manager.fontManager.ttflist if font.style == "normal"}
    for family in sorted(installed):
        # The last-resort font has every letter, as a box.
        if missing and not family.startswith("Last Resort") and missing & _letters(family):
            families.append(family)
            missing -= _letters(family)
    return {"font.family": families}


def drawable(text: str) -> str:
    """With the code point of each letter that no font in use has."""
    families = [_DEFAULT, *matplotlib.rcParams["font.family"]]
    return "".join(
        c if any(c in _letters(family) for family in families) else f"‹{ord(c):04X}›"
        for c in " ".join(text.split())
    )
