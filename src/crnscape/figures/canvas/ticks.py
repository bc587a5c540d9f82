"""Tick labels with powers of ten, as plain text.

Matplotlib sets exponents with its parser of TeX, which would take a quarter of the time of all the drawing.
"""

import re
from math import floor, log10

from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, ScalarFormatter

_RAISED = str.maketrans("0123456789-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻", "+")
_WRITTEN_OUT = 3  # numbers from 10⁻² to below 10³ need no exponent


def power_of_ten(exponent: float) -> str:
    return "10" + f"{exponent + 0.0:.0f}".translate(_RAISED)


class _Logarithmic(LogFormatter):
    """Labels the ticks that matplotlib would."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x == 0:
            return "0"
        if not super().__call__(x, pos):
            return ""
        exponent = floor(log10(abs(x)) + 1e-9)
        if abs(exponent) < _WRITTEN_OUT:
            return self.fix_minus(f"{x:g}")
        factor = f"{abs(x) / 10.0**exponent:g}"
        return "−" * bool(x < 0) + f"{factor}×" * (factor != "1") + power_of_ten(exponent)


class _Linear(ScalarFormatter):
    def get_offset(self) -> str:
        """The common factor, such as ×10⁶ in place of 1e6."""
        return re.sub(r"^1e([−\d]+)", lambda power: "×10" + power[1].translate(_RAISED), super().get_offset())


def plain_ticks(ax: Axes) -> None:
    """Replaces the formatters that matplotlib chose, and keeps any other."""
    if ax.get_title("left"):  # a common factor would lie under it, and goes above the tick labels
        ax.yaxis.get_offset_text().set_horizontalalignment("right")
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatter):
            axis.set_major_formatter(_Logarithmic())
        elif type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_Linear(useOffset=False, useMathText=False))
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            axis.set_minor_formatter(_Logarithmic())
