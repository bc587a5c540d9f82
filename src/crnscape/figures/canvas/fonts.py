"""The fonts of the figures."""

from functools import cache
from pathlib import Path

import matplotlib
from matplotlib.font_manager import FontEntry, fontManager

from crnscape.files import atomic, digest

_OWN = "DejaVu Sans"  # matplotlib's, which has no East Asian scripts
_EAST_ASIAN = ("Noto Sans CJK JP", "Arial Unicode MS", "WenQuanYi Zen Hei", "Droid Sans Fallback")
_EXCERPT = "DejaVu Sans, excerpt"
_WEIGHTS = {"DejaVuSans": 400, "DejaVuSans-Bold": 700}
_COMMON = "".join(map(chr, [*range(0x20, 0x7F), *range(0xA0, 0x100), *range(0x391, 0x3CA)])) + "⁰⁴⁵⁶⁷⁸⁹⁻−–→†…“”∅∞≈"


def families() -> list[str]:
    """Each letter is taken from the first of these that has it."""
    installed = {font.name for font in fontManager.ttflist}
    return [_OWN, *(name for name in _EAST_ASIAN if name in installed)]


@cache
def quick_families() -> list[str]:
    """The same letters, with the common ones in a small font of their own.

    A PDF file embeds only the letters that it uses. To cut them out of the whole font takes as long as to draw the
    figure twice, and out of an excerpt almost no time. The excerpt is made once, in matplotlib's cache.
    """
    try:
        entries = [
            FontEntry(str(_excerpt(stem)), name=_EXCERPT, weight=weight, size="scalable")
            for stem, weight in _WEIGHTS.items()
        ]
    except OSError:  # no room for it, or a matplotlib that was packaged without its fonts
        return families()
    fontManager.ttflist.extend(entries)
    return [_EXCERPT, *families()]


def _excerpt(stem: str) -> Path:
    from fontTools import subset

    path = Path(matplotlib.get_cachedir()) / "crnscape" / f"{stem}-{digest(matplotlib.__version__, _COMMON)}.ttf"
    if not path.exists():
        # Kerning stays, in its older and smaller table.
        options = subset.Options(legacy_kern=True, glyph_names=True, notdef_outline=True, name_IDs=["*"])
        options.drop_tables += ["GPOS", "GSUB", "GDEF", "MATH", "FFTM"]
        cutter = subset.Subsetter(options)
        cutter.populate(text=_COMMON)
        with subset.load_font(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / f"{stem}.ttf", options) as font:
            cutter.subset(font)
            with atomic(path) as draft:
                subset.save_font(font, draft, options)
    return path
