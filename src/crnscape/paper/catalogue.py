"""The tables that each study writes, and the studies that each figure reads. Light, for the Snakefile."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

Tables = dict[str, "pd.DataFrame"]

_NETWORK = ("fixed_points", "eigenvalues", "relaxations", "escapes", "paths", "attractors")
_DESCENT = ("summary", "history", "paths", "integrated", "gradients", "spectra", "refined")

STUDIES: dict[str, tuple[str, ...]] = {
    "gillespie": ("simulated_occupancy", "simulated_paths", "simulated_switching"),
    "reactions": ("jumps",),
    "schlogl1": _NETWORK,
    "schlogl2": _NETWORK,
    "selkov": _NETWORK,
    "zero_energy": ("branches", "actions"),
    "lyapunov": ("descents", "level_set", "vectors"),
    "instability": ("history", "paths"),
    "shooting": ("summary", "rays"),
    "afgd_schlogl2": _DESCENT,
    "afgd_schlogl6": _DESCENT,
    "afgd_selkov": _DESCENT,
    "afgd_selkov_annealed": _DESCENT,
    "afgd_selkov_other": _DESCENT,
}

FIGURES: dict[str, tuple[str, ...]] = {
    "reactions_schlogl": ("reactions",),
    "schlogl1_zero_energy": ("schlogl1", "zero_energy"),
    "schlogl2_proxy_network": ("schlogl2",),
    "schlogl2_network": ("schlogl2",),
    "schlogl2_gillespie": ("schlogl2", "gillespie"),
    "schlogl2_lyapunov": ("schlogl2", "lyapunov"),
    "schlogl2_instability": ("instability",),
    "schlogl2_spectra": ("afgd_schlogl2",),
    "schlogl2_descent": ("afgd_schlogl2",),
    "schlogl2_integrated": ("afgd_schlogl2",),
    "first_guesses": ("afgd_schlogl2", "afgd_selkov"),
    "first_lifts": ("afgd_schlogl2", "afgd_selkov"),
    "first_gradients": ("afgd_schlogl2", "afgd_selkov"),
    "selkov_proxy_network": ("reactions", "selkov"),
    "selkov_descent": ("afgd_selkov",),
    "selkov_annealed": ("afgd_selkov_annealed",),
    "selkov_shooting": ("selkov", "shooting", "afgd_selkov_annealed", "afgd_selkov_other"),
    "schlogl6_integrated": ("afgd_schlogl6",),
}


def table_files(folder: Path, study: str) -> dict[str, Path]:
    return {table: folder / "data" / study / f"{table}.csv" for table in STUDIES[study]}
