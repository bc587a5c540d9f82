"""The tables of one network."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from crnscape.escapes.result import HISTORY_COLUMNS
from crnscape.network.columns import Columns, from_rows, named, stacked
from crnscape.network.potential import barriers, potential
from crnscape.network.rates import Kinetics, checked_volumes
from crnscape.network.routes import Routes
from crnscape.network.sensitivities import sensitivities
from crnscape.network.solved import Solved

NEED_A_VOLUME = ("rates", "occupancy", "lifetimes", "molecules", "clocks")
_ESCAPE_FIELDS: dict[str, type] = {
    "action": float,
    "action_error": float,
    "status": str,
    "caveat": str,
    "delta": float,
    "afgd_action": float,
    "afgd_iterations": int,
    "prefactor": float,
    "hamiltonian_residual": float,
    "gradient_residual": float,
    "mirror_images": bool,
    "extinction": bool,
}


def tables(solved: Solved, volumes: Sequence[float] = ()) -> dict[str, Columns]:
    """Every table, by name. Without volumes, `rates`, `occupancy` and `lifetimes` have no rows."""
    routes = Routes.of(solved)
    nep, caveats = potential(routes)
    return {
        "fixed_points": _fixed_points(solved),
        "eigenvalues": _eigenvalues(solved),
        "relaxations": _relaxations(solved),
        "escapes": _escapes(solved),
        "extinctions": _extinctions(solved),
        "paths": _paths(solved),
        "history": _history(solved),
        "refinement": _refinement(solved),
        "attractors": {"id": routes.ids, "nep": nep, "barrier": barriers(routes), "caveat": caveats},
        "sensitivities": _sensitivities(solved),
        **volume_tables(routes, volumes),
    }


def volume_tables(routes: Routes, volumes: Sequence[float]) -> dict[str, Columns]:
    rates, occupancy, lifetimes = [], [], []
    ids = routes.ids.tolist()
    pairs = [(a, b) for a in ids for b in ids if a != b]
    for volume in checked_volumes(volumes):
        kinetics = Kinetics(routes, volume)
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


def _fixed_points(solved: Solved) -> Columns:
    rows = [(point.id, point.unstable_directions, str(point.kind)) for point in solved.fixed_points.points]
    columns = from_rows({"id": int, "unstable_directions": int, "kind": str}, rows)
    return columns | named("q", solved.model.species, solved.coordinates[: len(rows)])


def _eigenvalues(solved: Solved) -> Columns:
    rows = [(point.id, z.real, z.imag) for point in solved.fixed_points.points for z in point.eigenvalues.tolist()]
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


def _escapes(solved: Solved) -> Columns:
    rows = []
    for pair, escape in zip(solved.pairs, solved.escapes, strict=True):
        missing = escape.prefactor_caveat and f"no prefactor: {escape.prefactor_caveat}"
        texts = {"status": str(escape.status), "caveat": "; ".join(filter(None, (escape.caveat, missing)))}
        values = [texts.get(name, getattr(escape, name)) for name in _ESCAPE_FIELDS]
        rows.append((pair.stable, pair.saddle, pair.target, *values))
    return from_rows({"stable": int, "saddle": int, "target": float} | _ESCAPE_FIELDS, rows)


def _extinctions(solved: Solved) -> Columns:
    rows = [(*pair[:2], e.action, e.action_error, str(e.status), e.caveat) for pair, e in solved.extinctions]
    types = {"stable": int, "saddle": int, "action": float, "action_error": float, "status": str, "caveat": str}
    return from_rows(types, rows)


def _paths(solved: Solved) -> Columns:
    species, attractors = solved.model.species, set(solved.attractors.tolist())
    labels: list[tuple[str, int | None, int, int | None]] = []
    points = [np.empty((0, 2 + 2 * len(species)))]
    for pair, escape in zip(solved.pairs, solved.escapes, strict=True):
        labels.append(("escape", pair.stable, pair.saddle, None))
        points.append(np.column_stack([escape.t, escape.nep, escape.q, escape.p]))
    for branch, side in zip(solved.relaxations, _sides(solved), strict=True):
        labels.append(("relaxation", branch.target if branch.target in attractors else None, branch.saddle, side))
        # The NEP at a point of a relaxation would take an escape of its own to that point.
        points.append(np.column_stack([branch.t, np.full(len(branch.t), np.nan), branch.q, np.zeros_like(branch.q)]))
    columns = from_rows({"kind": str, "stable": float, "saddle": int, "side": float}, labels)
    t, nep, q, p = np.split(np.concatenate(points), [1, 2, 2 + len(species)], axis=1)
    columns = _repeated(columns, [len(block) for block in points[1:]])
    return columns | {"t": t[:, 0]} | named("q", species, q) | named("p", species, p) | {"nep": nep[:, 0]}


def _history(solved: Solved) -> Columns:
    blocks = [np.empty((0, len(HISTORY_COLUMNS))), *(escape.history for escape in solved.escapes)]
    columns = _repeated(_ends(solved), [len(block) for block in blocks[1:]])
    columns["iteration"] = np.concatenate([np.arange(len(block)) for block in blocks])
    columns |= dict(zip(HISTORY_COLUMNS, np.concatenate(blocks).T, strict=True))
    return columns | {"points": columns["points"].astype(int)}


def _refinement(solved: Solved) -> Columns:
    blocks = [np.empty(0), *(escape.refinement for escape in solved.escapes)]
    columns = _repeated(_ends(solved), [len(block) for block in blocks[1:]])
    steps = np.concatenate([np.arange(len(block)) for block in blocks])
    return columns | {"iteration": steps, "action": np.concatenate(blocks)}


def _sensitivities(solved: Solved) -> Columns:
    model, q = solved.model, solved.coordinates
    names, values = np.array(list(model.parameters), dtype=object), np.array(list(model.parameters.values()))
    blocks = [from_rows({"parameter": str, "derivative": float, "log_derivative": float, "caveat": str}, [])]
    for pair, escape in zip(solved.pairs, solved.escapes, strict=True):
        top = escape.q[escape.summit] if len(escape.q) else q[pair.saddle]
        derivative, caveats = sensitivities(model, escape, q[pair.stable], top)
        blocks.append(dict(zip(blocks[0], (names, derivative, derivative * values + 0.0, caveats), strict=True)))
    return _repeated(_ends(solved), [len(names)] * len(solved.pairs)) | stacked(blocks)


def _ends(solved: Solved) -> Columns:
    return from_rows({"stable": int, "saddle": int}, [(pair.stable, pair.saddle) for pair in solved.pairs])


def _repeated(columns: Columns, counts: Sequence[int]) -> Columns:
    return {name: np.repeat(column, np.array(counts, dtype=int)) for name, column in columns.items()}
