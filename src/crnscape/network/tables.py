"""The tables of one network."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from crnscape.escapes.result import HISTORY_COLUMNS, Escape
from crnscape.network.caveats import joined
from crnscape.network.columns import Columns, from_rows, named, stacked
from crnscape.network.molecules import absurd_sizes, molecules_table, scarce_totals
from crnscape.network.potential import barriers, potential
from crnscape.network.rates import Kinetics, checked_volumes
from crnscape.network.routes import Routes, last_molecule
from crnscape.network.sensitivities import sensitivity_table
from crnscape.network.solved import Solved

NEED_A_VOLUME = ("rates", "occupancy", "lifetimes", "molecules", "clocks")
_RESULT: dict[str, type] = {"action": float, "action_error": float, "status": str, "caveat": str}
_PREFACTOR: dict[str, type] = {"prefactor": float, "prefactor_power": float, "ripple": float}
_VERIFICATION: dict[str, type] = {"eom_defect": float, "eom_coverage": float}
_ESCAPE_FIELDS: dict[str, type] = {
    **_RESULT,
    "delta": float,
    "afgd_action": float,
    "afgd_iterations": int,
    "prefactor": float,
    "hamiltonian_residual": float,
    "gradient_residual": float,
    "mirror_images": bool,
    "extinction": bool,
    **_PREFACTOR,
    **_VERIFICATION,
}


def tables(solved: Solved, volumes: Sequence[float] = (), *, finite_size: bool = False) -> dict[str, Columns]:
    """Every table, by name. Without volumes, those in NEED_A_VOLUME have no rows.

    Unless the run has `finite_size`, each caveat that it would settle suggests it.
    """
    volumes = checked_volumes(volumes)
    return {
        "fixed_points": _fixed_points(solved),
        "eigenvalues": _eigenvalues(solved),
        "cycles": _cycles(solved),
        "multipliers": _multipliers(solved),
        "relaxations": _relaxations(solved),
        "escapes": _escapes(solved),
        "extinctions": _extinctions(solved),
        "paths": _paths(solved),
        "history": _history(solved),
        "refinement": _refinement(solved),
        "attractors": _attractors(solved),
        "sensitivities": _sensitivities(solved),
        **volume_tables(Routes.of(solved), volumes, finite_size),
        "molecules": molecules_table(solved, volumes),
        "clocks": _clocks(solved, volumes),
    }


def volume_tables(routes: Routes, volumes: Sequence[float], finite_size: bool = False) -> dict[str, Columns]:
    rates, occupancy, lifetimes = [], [], []
    ids = routes.ids.tolist()
    pairs = [(a, b) for a in ids for b in ids if a != b]
    for volume in volumes:
        advise = not finite_size and not absurd_sizes(routes.solved, volume)
        kinetics = Kinetics(routes.at(volume), volume, advise)
        rates += [(volume, *pair, *row) for pair, *row in zip(pairs, *kinetics.switching(), strict=True)]
        weights, caveats = kinetics.occupancy()
        with np.errstate(under="ignore"):
            occupancy += [(volume, *row) for row in zip(ids, np.exp(weights), weights, caveats, strict=True)]
        lifetimes += [(volume, *row) for row in zip(ids, *kinetics.lifetimes(), strict=True)]

    def table(keys: Sequence[str], values: Sequence[str], rows: Sequence[Sequence[object]]) -> Columns:
        types = {"volume": float, **dict.fromkeys(keys, int), **dict.fromkeys(values, float), "caveat": str}
        return from_rows(types, rows)

    return {
        "rates": table(["source", "target"], ["log_rate", "log_mean_time"], rates),
        "occupancy": table(["id"], ["probability", "log_probability"], occupancy),
        "lifetimes": table(["id"], ["log_lifetime", "log_survival_time"], lifetimes),
    }


def _attractors(solved: Solved) -> Columns:
    routes, portrait = Routes.of(solved), solved.portrait
    nep, caveats = potential(routes)
    initial = portrait.cycles.initial
    rows = [
        ("cycle" if portrait.is_cycle(id) else "point", bool(initial and initial.target == id)) for id in routes.ids
    ]
    columns = {"id": routes.ids, "nep": nep, "barrier": barriers(routes), "caveat": caveats}
    return columns | from_rows({"kind": str, "from_initial": bool}, rows)


def _cycles(solved: Solved) -> Columns:
    model, cycles = solved.model, solved.portrait.cycles.orbits
    rows = [
        (c.id, c.unstable_directions, c.period, np.abs(c.multipliers).max(initial=0.0), c.period_variance)
        for c in cycles
    ]
    types = {"id": int, "unstable_directions": int, "period": float, "multiplier": float, "period_variance": float}
    ranges = np.array([(c.lowest, c.highest) for c in cycles]).reshape(len(cycles), 2, len(model.species))
    caveats = [(joined(c.caveat, *(model.assumptions if c.is_stable else ())),) for c in cycles]
    extent = named("min", model.species, ranges[:, 0]) | named("max", model.species, ranges[:, 1])
    return from_rows(types, rows) | extent | from_rows({"caveat": str}, caveats)


def _clocks(solved: Solved, volumes: Sequence[float]) -> Columns:
    """The phase diffuses, so the oscillation's autocorrelation falls by e in V·period²/(2π²·period_variance) turns."""
    rows = []
    for volume in volumes:
        for cycle in (cycle for cycle in solved.portrait.cycles.orbits if cycle.is_stable):
            turns = volume * cycle.period**2 / (2 * np.pi**2 * cycle.period_variance)
            drowned = "the noise is too large for a phase to outlast one period" * bool(turns < 1)
            caveat = joined(cycle.caveat, drowned, *scarce_totals(solved.model, volume), *solved.model.assumptions)
            rows.append((volume, cycle.id, np.nan if drowned else turns, caveat))
    return from_rows({"volume": float, "id": int, "coherent_periods": float, "caveat": str}, rows)


def _fixed_points(solved: Solved) -> Columns:
    rows = [(point.id, point.unstable_directions, str(point.kind)) for point in solved.fixed_points.points]
    columns = from_rows({"id": int, "unstable_directions": int, "kind": str}, rows)
    return columns | named("q", solved.model.species, solved.coordinates[: len(rows)])


def _eigenvalues(solved: Solved) -> Columns:
    rows = [(point.id, z.real, z.imag) for point in solved.fixed_points.points for z in point.eigenvalues.tolist()]
    return from_rows({"id": int, "real": float, "imag": float}, rows)


def _multipliers(solved: Solved) -> Columns:
    rows = [(cycle.id, z.real, z.imag) for cycle in solved.portrait.cycles.orbits for z in cycle.multipliers.tolist()]
    return from_rows({"id": int, "real": float, "imag": float}, rows)


def _sides(solved: Solved) -> list[int]:
    """0 or 1 for each relaxation, which tells apart the two of a saddle even where both end at the same point."""
    seen: Counter[int] = Counter()
    sides = []
    for relaxation in solved.relaxations:
        sides.append(seen[relaxation.saddle])
        seen[relaxation.saddle] += 1
    return sides


def _relaxations(solved: Solved) -> Columns:
    rows = [(r.saddle, r.target, str(r.outcome), k) for r, k in zip(solved.relaxations, _sides(solved), strict=True)]
    return from_rows({"saddle": int, "target": float, "outcome": str, "side": int}, rows)


def _values(solved: Solved, escape: Escape, fields: Sequence[str]) -> list[object]:
    missing = escape.prefactor_caveat and f"no prefactor: {escape.prefactor_caveat}"
    endless = [last_molecule(solved, link) for link in Routes.of(solved).blocked if link.escape is escape]
    special = {
        "status": str(escape.status),
        "caveat": joined(escape.caveat, *(endless or [missing]), *solved.model.assumptions),
        "prefactor_power": escape.prefactor_power if escape.prefactor > 0 else np.nan,
    }
    return [special[name] if name in special else getattr(escape, name) for name in fields]


def _escapes(solved: Solved) -> Columns:
    found = zip(solved.pairs, solved.escapes, strict=True)
    rows = [(*pair, *_values(solved, escape, list(_ESCAPE_FIELDS))) for pair, escape in found]
    return from_rows({"stable": int, "saddle": int, "target": float} | _ESCAPE_FIELDS, rows)


def _extinctions(solved: Solved) -> Columns:
    fields = _RESULT | _PREFACTOR | _VERIFICATION
    rows = [(*pair[:2], *_values(solved, escape, list(fields))) for pair, escape in solved.extinctions]
    return from_rows({"stable": int, "saddle": int} | fields, rows)


def _paths(solved: Solved) -> Columns:
    species, attractors = solved.model.species, set(solved.attractors.tolist())
    labels: list[tuple[str, int | None, int | None, int | None]] = []
    points = [np.empty((0, 2 + 2 * len(species)))]
    for pair, escape in solved.every_escape:
        labels.append(("escape", pair.stable, pair.saddle, None))
        points.append(np.column_stack([escape.t, escape.nep, escape.q, escape.p]))
    for branch, side in zip(solved.relaxations, _sides(solved), strict=True):
        labels.append(("relaxation", branch.target if branch.target in attractors else None, branch.saddle, side))
        # The NEP at a point of a relaxation would take an escape of its own to that point.
        points.append(np.column_stack([branch.t, np.full(len(branch.t), np.nan), branch.q, np.zeros_like(branch.q)]))
    for cycle in solved.portrait.cycles.orbits:
        labels.append(("cycle", cycle.id, None, None))
        points.append(np.column_stack([cycle.t, np.full(len(cycle.t), np.nan), cycle.q, np.zeros_like(cycle.q)]))
    columns = from_rows({"kind": str, "stable": float, "saddle": float, "side": float}, labels)
    t, nep, q, p = np.split(np.concatenate(points), [1, 2, 2 + len(species)], axis=1)
    columns = _repeated(columns, [len(block) for block in points[1:]])
    return columns | {"t": t[:, 0]} | named("q", species, q) | named("p", species, p) | {"nep": nep[:, 0]}


def _history(solved: Solved) -> Columns:
    blocks = [np.empty((0, len(HISTORY_COLUMNS))), *(escape.history for _, escape in solved.every_escape)]
    columns = _repeated(_ends(solved), [len(block) for block in blocks[1:]])
    columns["iteration"] = np.concatenate([np.arange(len(block)) for block in blocks])
    columns |= dict(zip(HISTORY_COLUMNS, np.concatenate(blocks).T, strict=True))
    return columns | {"points": columns["points"].astype(int)}


def _refinement(solved: Solved) -> Columns:
    blocks = [np.empty(0), *(escape.refinement for _, escape in solved.every_escape)]
    columns = _repeated(_ends(solved), [len(block) for block in blocks[1:]])
    steps = np.concatenate([np.arange(len(block)) for block in blocks])
    return columns | {"iteration": steps, "action": np.concatenate(blocks)}


def _sensitivities(solved: Solved) -> Columns:
    blocks = [from_rows({"parameter": str, "derivative": float, "log_derivative": float, "caveat": str}, [])]
    blocks += [sensitivity_table(solved.model, escape) for _, escape in solved.every_escape]
    return _repeated(_ends(solved), [len(solved.model.parameters)] * len(blocks[1:])) | stacked(blocks)


def _ends(solved: Solved) -> Columns:
    return from_rows({"stable": int, "saddle": int}, [(pair.stable, pair.saddle) for pair, _ in solved.every_escape])


def _repeated(columns: Columns, counts: Sequence[int]) -> Columns:
    return {name: np.repeat(column, np.array(counts, dtype=int)) for name, column in columns.items()}
