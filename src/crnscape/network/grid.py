"""The window on one or two species in which the landscape and the simulation are tabulated."""

from collections.abc import Mapping, Sequence

import numpy as np

from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.names import suggestion
from crnscape.model.system import System
from crnscape.network.axes import Scene, climb, leading, suits_logarithm
from crnscape.network.solved import Solved

MAX_AXES = 2
Ranges = Mapping[str, Sequence[float]]  # species: (low, high)
_MARGIN = 0.25  # beyond the network, as a fraction of its extent
_LOG_MARGIN = 4.0  # the same on a geometric axis, as a factor below it. Above it, where walls are steep, the root.
_FLOOR = 100  # an axis on which the network reaches zero begins at this fraction of its largest amount


def axis_species(system: System) -> list[str]:
    return [system.model.species[k] for k in system.independent]


def scene_of(solved: Solved) -> Scene:
    escapes = [(pair, escape) for pair, escape in solved.every_escape if len(escape.q)]
    climbs = [climb(escape.q, escape.nep) if escape.extinction else escape.q for _, escape in escapes]
    ends = {pair.saddle for pair, escape in escapes if not escape.extinction}
    kept = sorted(id for id in ends.union(solved.attractors.tolist()) if not solved.portrait.is_cycle(id))
    return Scene(solved.coordinates[kept], [cycle.q for cycle in solved.portrait.cycles.orbits], climbs)


def chosen_species(solved: Solved, system: System, wanted: Sequence[str] = ()) -> list[int]:
    """The species of the axes: those `wanted`, or those that best part the states. None is fixed by the other."""
    species = solved.model.species

    def independent(columns: Sequence[int]) -> list[int]:
        kept: list[int] = []
        for k in columns:
            kept += [k] if np.linalg.matrix_rank(system.basis[[*kept, k]]) > len(kept) else []
        return kept

    if len(wanted) > MAX_AXES:
        raise InputError(f"a landscape has one or two axes, not {len(wanted)}: {', '.join(wanted)}")
    if kept := independent([_column(name, species) for name in wanted]):
        return kept
    if system.dimension <= MAX_AXES:
        return system.independent.tolist()
    scene = scene_of(solved)
    pairs = (pair for pair in scene.ranked_pairs() if independent(pair) == pair)
    return next(pairs, None) or independent([*leading(scene.cloud, 1), *system.independent])[:MAX_AXES]


def _column(name: str, species: Sequence[str]) -> int:
    if name not in species:
        raise InputError(f"the grid can have no axis {name!r}, as that is no species. {suggestion(name, species)}")
    return species.index(name)


def grid_axes(
    solved: Solved, system: System, points: int, ranges: Ranges, columns: Sequence[int] = (), scale: str = "auto"
) -> list[Array]:
    """The values of these species, or of the system's coordinates. By default they cover the states and the escapes."""
    species = solved.model.species
    for name, limits in ranges.items():
        _column(name, species)
        if len(limits) != 2 or not 0 <= limits[0] < limits[1] < np.inf:
            raise InputError(f"the range of {name} must be two rising amounts that are not negative, not {limits}")
    if scale not in ("auto", "linear", "log"):
        raise InputError(f"the scale must be linear, log or auto, not {scale!r}")
    scene = scene_of(solved)
    seen = np.vstack([scene.points, *scene.cycles, *scene.paths] if len(scene.cloud) else [solved.model.initial])
    axes = []
    for k in columns or system.independent:
        is_log = scale == "log" or scale == "auto" and suits_logarithm(scene.landmarks[:, k])
        usual = _window(seen[:, k], scene.landmarks[:, k], solved.model.initial[k] or 1.0, is_log)
        low, high = ranges.get(species[k], usual)
        if scale == "auto" and species[k] in ranges:
            is_log = low > 0 and (_FLOOR if not is_log else 10) * low < high
        elif is_log and not low:
            low = min(usual[0], high / _FLOOR)
        axes.append(np.geomspace(low, high, points) if is_log else np.linspace(low, high, points))
    return axes


def grid_points(axes: Sequence[Array]) -> Array:
    """(points, axes), with the first axis changing slowest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _window(seen: Array, landmarks: Array, fallback: float, is_log: bool) -> tuple[float, float]:
    least, most = seen.min(), seen.max() if seen.max() > 0 else fallback
    lowest = landmarks[landmarks > 0].min(initial=most)
    if is_log:  # a path to extinction falls through any number of decades
        return max(least, lowest / _FLOOR) / _LOG_MARGIN, most * _LOG_MARGIN**0.5
    margin = _MARGIN * (most - least) if most - least > 1e-6 * most else 0.75 * most
    return max(least - margin, least / 4) if least > lowest / _FLOOR**2 else most / _FLOOR, most + margin
