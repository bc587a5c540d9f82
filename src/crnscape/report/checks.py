"""What is known about one escape, and how it was checked, as pairs of a name and a text."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from crnscape.report.numbers import measured, prefactor, shown


def checks(escape: Mapping[str, Any]) -> list[tuple[str, str]]:
    """From a row of `escapes`, or the fields of an `Escape`. What was not measured is left out."""
    error = f" ± {shown(escape['action_error'], 1)}" * bool(escape["action_error"] > 0)
    found = {
        "status": str(escape["status"]),
        "barrier (action)": measured(escape["action"], escape["action_error"]) + error,
        "prefactor": prefactor(escape["prefactor"], escape["prefactor_power"]) * isfinite(escape["action"]),
        "defect of Hamilton's equations": shown(escape["eom_defect"], 2),
        "residual of H = 0": shown(escape["hamiltonian_residual"], 2),
        "residual of the gradient": shown(escape["gradient_residual"], 2),
        "distance Δ": shown(escape.get("delta"), 2),
        "action after AFGD": shown(escape["afgd_action"], 6),
        "iterations of AFGD": shown(escape["afgd_iterations"] or None),
        "symmetry": "broken: the path has mirror images" * bool(escape["mirror_images"]),
        "caveat": escape["caveat"],
    }
    return [(name, text) for name, text in found.items() if text]
