"""The tables that sum up a sweep."""

from collections.abc import Callable
from math import log

import numpy as np
import pandas as pd

from crnscape.figures.views.species import with_unit
from crnscape.figures.views.standing import most_stable
from crnscape.figures.views.sweep import Sweep
from crnscape.model.names import listing
from crnscape.report.numbers import UNKNOWN, asymptotic_duration, duration, shown, span, stated
from crnscape.report.tables.table import Row, Table

_NAMED = 3  # states or periods in one cell


def values_table(sweep: Sweep, most: int) -> Table:
    """A row for each value, or for some that are evenly spread."""
    cases, (species,) = sweep.cases, sweep.leading_species(1)
    picked = cases.iloc[np.unique(np.linspace(0, len(cases) - 1, min(most, len(cases))).round().astype(int))]
    states = sweep.states.merge(
        sweep.lifetimes[["case", "id", "log_lifetime", "caveat"]], "left", ["case", "id"], suffixes=("", "_of_time")
    ).fillna({"caveat_of_time": ""})
    low, high = f"min_{species}", f"max_{species}"
    columns: dict[str, Callable[[pd.Series], str]] = {
        with_unit(species, sweep.units.of(species)): lambda state: span(state[low], state[high], 4)
    }
    if len(sweep.escapes):
        columns["barrier"] = lambda state: stated(state["barrier"])
    if sweep.lifetimes["log_lifetime"].notna().any():
        columns[f"lifetime at {sweep.size}"] = lambda state: asymptotic_duration(
            state["log_lifetime"], sweep.units, state["caveat_of_time"]
        )
    has_cycles, rows = bool(states["period"].notna().any()), []
    for case in picked.to_dict("records"):
        own = states[states["case"] == case["case"]]
        best = own if len(own) == 1 else own[most_stable(own)]
        cells = [*(shown(case[key], 6) for key in sweep.keys), len(own)]
        if len(best):
            cells += [listing(map(str, best["id"]), _NAMED), *(cell(best.iloc[0]) for cell in columns.values())]
        else:
            cells += [UNKNOWN if len(own) else "-"] * (1 + len(columns))
        periods = listing((duration(log(period), sweep.units, 6) for period in own["period"].dropna()), _NAMED)
        caveats = (best if len(best) else own)[["caveat", "caveat_of_time"]].head(1).to_numpy().ravel()
        rows.append(Row.of(cells + [periods or "-"] * has_cycles, *caveats))
    header = [*(key.removeprefix("param_") for key in sweep.keys), "stable states", "most stable", *columns]
    some = f", at {len(picked)} of the {len(cases)} values" * (len(picked) < len(cases))
    return Table("values", f"The most stable state{some}", header + ["period of a stable cycle"] * has_cycles, rows)


def events_table(sweep: Sweep) -> Table:
    rows = [Row.of([event.name, stated(event.value, 7)], event.caveat) for event in sweep.events]
    return Table("events", "Bifurcations", ["kind", *sweep.source.swept[:1]], rows)
