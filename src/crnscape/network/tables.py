"""The tables of one network."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from crnscape.diagnostics import Code, Kind, worded
from crnscape.dynamics.states import Pair
from crnscape.escapes.result import HISTORY_COLUMNS, Escape, Status
from crnscape.network import caveats
from crnscape.network.columns import Caveats, Columns, caveat_columns, from_rows, named
from crnscape.network.potential import barriers, potential
from crnscape.network.rates import Checks, LogTimes, MarkovChain, checked_volumes, molecules_table, scarce_totals
from crnscape.network.routes import Routes, lost_species
from crnscape.network.sensitivities import sensitivity_table
from crnscape.network.solved import Solved

_NO_PHASE = Code("no_phase", Kind.DESCRIPTION, "the noise is too large for a phase to outlast one period")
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


def tables(
    solved: Solved, volumes: Sequence[float] = (), *, finite_size: bool = False, checks: Checks | None = None
) -> dict[str, Columns]:
    """Every table, by name. Without volumes, those that need one have no rows.

    Unless the run has `finite_size`, each caveat that it would settle suggests it.
    """
    volumes = checked_volumes(volumes)
    return {
        "fixed_points": _fixed_points(solved),
        "eigenvalues": _spectra({point.id: point.eigenvalues for point in solved.fixed_points.points}),
        "cycles": _cycles(solved),
        "multipliers": _spectra({cycle.id: cycle.multipliers for cycle in solved.portrait.cycles.orbits}),
        "relaxations": _relaxations(solved),
        "escapes": escapes_table(solved),
        "extinctions": _extinctions(solved),
        "routes": _routes(solved),
        "paths": _paths(solved),
        "history": history_table(solved),
        "refinement": _iterations(
            solved, ["action"], [escape.refinement[:, None] for _, escape in solved.every_escape]
        ),
        "attractors": _attractors(solved),
        "sensitivities": _sensitivities(solved),
        **volume_tables(Routes.of(solved), volumes, finite_size, checks),
        "molecules": molecules_table(solved, volumes),
        "clocks": _clocks(solved, volumes),
    }


def volume_tables(
    routes: Routes, volumes: Sequence[float], finite_size: bool = False, checks: Checks | None = None
) -> dict[str, Columns]:
    rates, occupancy, lifetimes = [], [], []
    ids = routes.ids.tolist()
    pairs = [(a, b) for a in ids for b in ids if a != b]
    for volume in volumes:
        is_absurd = routes.solved.model.volume_warnings(volume, routes.solved.coordinates[routes.ids])
        markov = MarkovChain(routes.at(volume), volume, not (finite_size or is_absurd), (checks or {}).get(volume))
        direct, times, limits = markov.switching()
        rows = zip(pairs, direct, times.logs, times.errors, _checked_by(times), limits, strict=True)
        rates += [(volume, *pair, *row) for pair, *row in rows]
        weights, limits = markov.occupancy()
        with np.errstate(under="ignore"):
            occupancy += [(volume, *row) for row in zip(ids, np.exp(weights), weights, limits, strict=True)]
        stay, survival, limits = markov.lifetimes()
        numbers = stay.logs, survival.logs, stay.errors, survival.errors, _checked_by(stay, survival)
        lifetimes += [(volume, *row) for row in zip(ids, *numbers, limits, strict=True)]

    def table(
        keys: Sequence[str], values: Sequence[str], timed: Sequence[str], rows: Sequence[Sequence[Any]]
    ) -> Columns:
        types = {"volume": float, **dict.fromkeys(keys, int), **dict.fromkeys(values, float)}
        checked = {f"{name}_error": float for name in timed} | ({"checked_by": str} if timed else {})
        columns = from_rows(types | checked, rows)
        # Released columns keep their places.
        return {name: columns[name] for name in types} | caveat_columns(row[-1] for row in rows) | columns

    both = ["log_lifetime", "log_survival_time"]
    return {
        "rates": table(["source", "target"], ["log_rate", "log_mean_time"], ["log_mean_time"], rates),
        "occupancy": table(["id"], ["probability", "log_probability"], [], occupancy),
        "lifetimes": table(["id"], both, both, lifetimes),
    }


def _checked_by(*times: LogTimes) -> list[str]:
    has_error = np.isfinite([each.errors for each in times])
    is_sampled = (has_error & [each.is_sampled for each in times]).any(axis=0)
    return np.select([is_sampled, has_error.any(axis=0)], ["sampling", "master_equation"], "").tolist()


def _attractors(solved: Solved) -> Columns:
    routes, portrait = Routes.of(solved), solved.portrait
    nep, limits = potential(routes)
    initial = portrait.cycles.initial
    rows = [
        ("cycle" if portrait.is_cycle(id) else "point", bool(initial and initial.target == id)) for id in routes.ids
    ]
    columns = {"id": routes.ids, "nep": nep, "barrier": barriers(routes), **caveat_columns(limits)}
    codes = columns.pop("caveat_codes")  # released columns keep their places
    return columns | from_rows({"kind": str, "from_initial": bool}, rows) | {"caveat_codes": codes}


def _cycles(solved: Solved) -> Columns:
    model, cycles = solved.model, solved.portrait.cycles.orbits
    rows = [
        (c.id, c.unstable_directions, c.period, np.abs(c.multipliers).max(initial=0.0), c.period_variance)
        for c in cycles
    ]
    types = {"id": int, "unstable_directions": int, "period": float, "multiplier": float, "period_variance": float}
    ranges = np.array([(c.lowest, c.highest) for c in cycles]).reshape(len(cycles), 2, len(model.species))
    limits = [c.diagnostics + (caveats.assumptions(model) if c.is_stable else ()) for c in cycles]
    extent = named("min", model.species, ranges[:, 0]) | named("max", model.species, ranges[:, 1])
    return from_rows(types, rows) | extent | caveat_columns(limits)


def _clocks(solved: Solved, volumes: Sequence[float]) -> Columns:
    """The phase diffuses, so the oscillation's autocorrelation falls by e in V·period²/(2π²·period_variance) turns.

    Periodic forcing holds the phase, so then there are no rows.
    """
    model, rows, limits = solved.model, [], []
    for volume in volumes:
        for cycle in (cycle for cycle in solved.portrait.cycles.orbits if cycle.is_stable and not model.period):
            turns = volume * cycle.period**2 / (2 * np.pi**2 * cycle.period_variance)
            rows.append((volume, cycle.id, np.nan if turns < 1 else turns))
            limits.append([*cycle.diagnostics, *scarce_totals(model, volume), *caveats.assumptions(model)])
            if turns < 1:
                limits[-1].append(_NO_PHASE())
    return from_rows({"volume": float, "id": int, "coherent_periods": float}, rows) | caveat_columns(limits)


def _fixed_points(solved: Solved) -> Columns:
    rows = [(point.id, point.unstable_directions, str(point.kind)) for point in solved.fixed_points.points]
    columns = from_rows({"id": int, "unstable_directions": int, "kind": str}, rows)
    return columns | named("q", solved.model.species, solved.coordinates[: len(rows)])


def _spectra(values: Mapping[int, np.ndarray]) -> Columns:
    """The eigenvalues of the fixed points, or the Floquet multipliers of the cycles, by id."""
    rows = [(id, z.real, z.imag) for id, spectrum in values.items() for z in spectrum.tolist()]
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


def _escape_caveats(solved: Solved, escape: Escape) -> Caveats:
    blocked = [link for link in Routes.of(solved).blocked if link.escape is escape]
    of_rate = [caveats.LAST_ONE_STAYS(species=lost_species(solved, link)) for link in blocked]
    if not blocked and escape.status in (Status.CONVERGED, Status.INDIRECT):
        of_rate = [worded(reason.code, f"no prefactor: {reason}") for reason in escape.prefactor_diagnostics]
    return *escape.diagnostics, *of_rate, *caveats.assumptions(solved.model)


def _escape_columns(solved: Solved, escapes: Sequence[Escape], fields: Mapping[str, type]) -> Columns:
    columns = from_rows(fields, [[getattr(escape, name) for name in fields] for escape in escapes])
    columns["status"] = np.array([str(escape.status) for escape in escapes], dtype=object)
    logarithms = np.array([escape.log_prefactor for escape in escapes], dtype=float)
    columns["prefactor_power"] = np.where(np.isnan(logarithms), np.nan, columns["prefactor_power"])
    caveat = caveat_columns(_escape_caveats(solved, escape) for escape in escapes)
    return columns | caveat | {"log_prefactor": logarithms}  # released columns keep their places


def escapes_table(solved: Solved) -> Columns:
    ends = from_rows({"stable": int, "saddle": int, "target": float}, solved.pairs)
    copies = np.array([solved.portrait.copies(pair) for pair in solved.pairs], dtype=int)
    return ends | _escape_columns(solved, solved.escapes, _ESCAPE_FIELDS) | {"copies": copies}


def _extinctions(solved: Solved) -> Columns:
    ends = from_rows({"stable": int, "saddle": int}, [pair for pair, _ in solved.extinctions])
    escapes = [escape for _, escape in solved.extinctions]
    return ends | _escape_columns(solved, escapes, _RESULT | _PREFACTOR | _VERIFICATION)


def _routes(solved: Solved) -> Columns:
    routes, shares = solved.every_route, defaultdict[tuple[Pair, Escape], float](float)
    for link in Routes.of(solved).links:
        shares[link.pair, link.escape] += link.share
    ends = from_rows({"stable": int, "saddle": int}, [pair for pair, _ in routes])
    columns = _escape_columns(solved, [escape for _, escape in routes], _RESULT | _PREFACTOR | {"guess": str})
    return ends | columns | from_rows({"share": float}, [(shares[route],) for route in routes])


def _paths(solved: Solved) -> Columns:
    species, attractors = solved.model.species, set(solved.attractors.tolist())
    labels: list[tuple[str, int | None, int | None, int | None]] = []
    points = [np.empty((0, 2 + 2 * len(species)))]
    for pair, escape in solved.every_escape:
        labels.append(("escape", pair.stable, pair.saddle, None))
        points.append(np.column_stack([escape.t, escape.nep, escape.q, escape.p]))
        for rank, rival in enumerate(escape.rivals, 1):
            labels.append(("route", pair.stable, pair.saddle, rank))
            points.append(np.column_stack([rival.t, rival.nep, rival.q, rival.p]))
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


def history_table(solved: Solved) -> Columns:
    columns = _iterations(solved, HISTORY_COLUMNS, [escape.history for _, escape in solved.every_escape])
    return columns | {"points": columns["points"].astype(int)}


def _iterations(solved: Solved, names: Sequence[str], blocks: Sequence[np.ndarray]) -> Columns:
    """A row for each iteration, from an array (iterations, names) for each escape."""
    columns = _repeated(_ends(solved), [len(block) for block in blocks])
    blocks = [np.empty((0, len(names))), *blocks]
    columns["iteration"] = np.concatenate([np.arange(len(block)) for block in blocks])
    return columns | dict(zip(names, np.concatenate(blocks).T, strict=True))


def _sensitivities(solved: Solved) -> Columns:
    escapes = [escape for _, escape in solved.every_escape]
    ends = _repeated(_ends(solved), [len(solved.model.parameters)] * len(escapes))
    return ends | sensitivity_table(solved.model, *escapes)


def _ends(solved: Solved) -> Columns:
    return from_rows({"stable": int, "saddle": int}, [(pair.stable, pair.saddle) for pair, _ in solved.every_escape])


def _repeated(columns: Columns, counts: Sequence[int]) -> Columns:
    return {name: np.repeat(column, np.array(counts, dtype=int)) for name, column in columns.items()}
