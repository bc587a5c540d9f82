"""Numbers, counts, times and the checks of an escape, as they are printed."""

from collections.abc import Mapping, Sequence
from math import exp, expm1, floor, inf, isfinite, isnan, log, log10
from typing import Any

import numpy as np
import pandas as pd

from crnscape.arrays import Array
from crnscape.diagnostics import has
from crnscape.figures.view import Estimate, log_prefactor
from crnscape.model.units import Units
from crnscape.network.caveats import NO_PREFACTOR

UNKNOWN, UNCHECKED = "unknown", "unchecked"
NOTABLE_ERROR = 1e-3  # relative: a smaller one is stated only in a column of errors
_WRITTEN_OUT = 1e7  # smaller times and counts have no exponent
_LEAST_ERROR = 1e-4  # relative: a time is printed to four digits at most, so a smaller error does not show
_MOST_PERCENT = 0.4  # a larger error of a logarithm is lopsided, and is given as a factor
_PASSES = "must be below 10·√tolerance, 0.001 by default"
_STIFF = "It is no test, as a stiff model makes it large even on an exact path"


class Magnitude(str):
    """The text of a number that may be beyond floating point, or have a unit. Tables sort it by its logarithm."""

    logarithm: float

    def __new__(cls, text: str, logarithm: float) -> "Magnitude":
        self = super().__new__(cls, text)
        self.logarithm = logarithm
        return self


def shown(value: Any, digits: int = 10) -> str:
    """Any cell of a table. What is missing is empty."""
    if isinstance(value, str):
        return value  # as it is, since a `Magnitude` carries its logarithm
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return {inf: "∞", -inf: "-∞"}.get(value) or f"{value + 0.0:.{digits}g}"
    return str(value)


def stated(value: float, digits: int = 6) -> str:
    """A result, which says so if it is missing."""
    return "infinite" if value == inf else shown(float(value), digits) or UNKNOWN


def measured(value: float, error: float, most: int = 10) -> str:
    """A result with no digit beyond the first that its error touches."""
    is_rounded = isfinite(value) and value != 0 and 0 < error < inf
    digits = floor(log10(abs(value))) - floor(log10(error)) + 1 if is_rounded else most
    return stated(value, min(max(digits, 1), most))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count or 'no'} {noun}"


def span(low: float, high: float, digits: int = 6) -> str:
    return " to ".join(dict.fromkeys((stated(low, digits), stated(high, digits))))


def located(names: Sequence[str], amounts: Sequence[str], units: Units) -> str:
    """Such as "X = 1 µM, Y = 3 µM"."""
    pairs = zip(names, amounts, strict=True)
    return ", ".join(f"{name} = {amount} {units.of(name)}".rstrip() for name, amount in pairs)


def molecules(count: float) -> str:
    return f"{count:,.0f}" if 100 <= count < _WRITTEN_OUT else stated(count, 3)


def prefactor(escape: Mapping[str, Any]) -> str:
    """With its power of V, if it has one."""
    value, power = from_log(log_prefactor(escape)), escape["prefactor_power"]
    if not isfinite(escape["action"]):
        return ""
    return f"{value} V^{power:g}" if isfinite(value.logarithm) and abs(power) > 0 else str(value)


def from_log(logarithm: float, digits: int = 3) -> Magnitude:
    """exp(logarithm), even where that is beyond the range of floating point."""
    if not isfinite(logarithm) or abs(logarithm) < 700:
        text = stated(exp(logarithm), digits)
    elif abs(logarithm) > 1e6:  # from here on, the error of the action leaves no digit of the mantissa
        text = f"10^{logarithm / log(10):.6g}"
    else:
        power = floor(logarithm / log(10))
        mantissa, carry = f"{exp(logarithm - power * log(10)):.{digits - 1}e}".split("e")
        text = f"{mantissa}e{power + int(carry):+d}"
    return Magnitude(text, logarithm)


def duration(logarithm: float, units: Units, digits: int = 3, endless: str = "for ever") -> Magnitude:
    """A time in the model's unit, and as people say it where that differs: "23,300 min (16 days)"."""
    if not isfinite(logarithm):
        return Magnitude(endless if logarithm == inf else from_log(logarithm), logarithm)
    text = f"{_written_out(from_log(logarithm, digits))} {units.time}".rstrip()
    if units.seconds and not (spoken := units.spoken(logarithm)).split()[-1].startswith(units.time):
        text += f" ({spoken})"
    return Magnitude(text, logarithm)


def estimated_duration(time: Estimate, units: Units, endless: str = "for ever") -> Magnitude:
    """An unchecked time that is known in its exponent only says so, and has a single digit."""
    logarithm, error, caveats = time
    if isnan(error) and has(caveats, NO_PREFACTOR) and isfinite(logarithm):
        return Magnitude(f"roughly {duration(logarithm, units, 1)}", logarithm)
    return duration(logarithm, units, 2 if error > _MOST_PERCENT else 3, endless)


def estimated_error(time: Estimate) -> str:
    """What stands beside that."""
    return "" if not isfinite(time.logarithm) else UNCHECKED if isnan(time.error) else relative_error(time.error)


def with_error(number: Magnitude, log_error: float) -> Magnitude:
    """Such as "1,200 ± 5%"."""
    if not isfinite(number.logarithm):
        return number
    if log_error < _MOST_PERCENT:
        return Magnitude(f"{number} {relative_error(max(log_error, _LEAST_ERROR))}", number.logarithm)
    error = f"to {relative_error(log_error)}" if isfinite(log_error) else "of unknown error"
    return Magnitude(f"{number}, {error}", number.logarithm)


def _written_out(number: str) -> str:
    """Such as "23,300" for "2.33e+04"."""
    return f"{float(number):,.10g}" if "^" not in number and 1 <= float(number) < _WRITTEN_OUT else number


def unit_note(units: Units) -> str:
    """A sentence for where the times carry no unit."""
    return "" if units.time else "Times are in the model's unit."


def sure_digits(log_error: float) -> int:
    """How many digits to print of a time with this relative error: from 2 to 4."""
    return 4 if log_error < 0.003 else 3 if log_error < 0.03 else 2


def relative_error(log_error: float) -> str:
    """The error of a number, from that of its logarithm."""
    if isnan(log_error) or log_error == inf:
        return UNKNOWN
    if log_error < _LEAST_ERROR:
        return f"< {_LEAST_ERROR:.2%}"
    return f"± {100 * expm1(log_error):.2g}%" if log_error < _MOST_PERCENT else f"a factor of {from_log(log_error, 2)}"


def _against(value: float | None, expected: str, digits: int = 2) -> str:
    """A measure of a path, with what it should be."""
    return (text := shown(value, digits)) and f"{text} ({expected})"


def checks(escape: Mapping[str, Any], q: Array) -> list[tuple[str, str]]:
    """From a row of `escapes`, or the fields of an `Escape`, and its path. What was not measured is left out."""
    extent = np.linalg.norm(np.ptp(q, axis=0)) if len(q) else 0.0
    error = f" ± {shown(escape['action_error'], 1)}" if escape["action_error"] > 0 else ""
    found = {
        "status": str(escape["status"]),
        "barrier (action)": measured(escape["action"], escape["action_error"]) + error,
        "prefactor": prefactor(escape),
        "defect of Hamilton's equations": _against(escape["eom_defect"], _PASSES),
        "residual of H = 0": _against(escape["hamiltonian_residual"], _PASSES),
        "residual of the gradient": _against(
            escape["gradient_residual"], "should be below √tolerance, 1e-04 by default"
        ),
        "distance Δ": _against(
            escape.get("delta"), f"should be far below {extent:.2g}, the extent of the path. {_STIFF}"
        ),
        "action after AFGD": _against(escape["afgd_action"], "a first estimate, which should be near the barrier", 6),
        "iterations of AFGD": shown(escape["afgd_iterations"] or None),
        "symmetry": "broken: the path has mirror images" if escape["mirror_images"] else "",
        "caveat": escape["caveat"],
    }
    return [(name, text) for name, text in found.items() if text]
