"""Numbers as the report prints them."""

from math import floor, inf, isfinite, log10
from typing import Any

import pandas as pd


def shown(value: Any, digits: int = 10) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return {inf: "∞", -inf: "-∞"}.get(value) or f"{value + 0.0:.{digits}g}"
    return str(value)


def measured(value: float, error: float, most: int = 10) -> str:
    """With no digit beyond the first that its error touches."""
    is_rounded = isfinite(value) and value != 0 and 0 < error < inf
    digits = floor(log10(abs(value))) - floor(log10(error)) + 1 if is_rounded else most
    return shown(value, min(max(digits, 1), most))
