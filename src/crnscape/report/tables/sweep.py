"""The tables that sum up a sweep."""

from math import log

import numpy as np

from crnscape.figures.views.sizes import Sizes
from crnscape.figures.views.standing import most_stable
from crnscape.figures.views.sweep import EVENTS, Sweep
from crnscape.model.names import listing
from crnscape.report.numbers import UNKNOWN, asymptotic_duration, duration, shown, stated
from crnscape.report.tables.table import Row, Table

_NAMED = 3  # states or periods in one cell


def values_table(sweep: Sweep, most: int) -> Table:
    """A row for each value, or for some that are evenly spread."""
    cases, rows = sweep.cases, []
    picked = cases.iloc[np.unique(np.linspace(0, len(cases) - 1, min(most, len(cases))).round().astype(int))]
    volume = max(sweep.source.volumes, default=None)
    lives = sweep.table("lifetimes", "volume", "id") if volume and "lifetimes" in sweep.source.tables else None
    has_cycles = sweep.states["period"].notna().any()
    for case in picked.to_dict("records"):
        states = sweep.states[sweep.states["case"] == case["case"]]
        best = states if len(states) == 1 else states[most_stable(states)]
        cells = [shown(case[key], 6) for key in sweep.keys] + [len(states)]
        caveats = list((best if len(best) else states)["caveat"].head(1))
        if len(best):
            cells += [listing(map(str, best["id"]), _NAMED), stated(best["barrier"].iloc[0])]
        else:
            cells += [UNKNOWN if len(states) else "-"] * 2
        if lives is not None:
            life = lives[(lives["case"] == case["case"]) & lives["id"].isin(best["id"].head(1))].nlargest(1, "volume")
            times = [asymptotic_duration(row.log_lifetime, sweep.units, row.caveat) for row in life.itertuples()]
            cells += times or cells[-1:]
            caveats += list(life["caveat"])
        periods = listing((duration(log(period), sweep.units, 6) for period in states["period"].dropna()), _NAMED)
        rows.append(Row.of(cells + [periods or "-"] * bool(has_cycles), *caveats))
    header = [*(key.removeprefix("param_") for key in sweep.keys), "stable states", "most stable", "barrier"]
    header += (
        [] if lives is None or volume is None else [f"lifetime at {Sizes(sweep.source.cell_volumes).name(volume)}"]
    )
    some = f", at {len(picked)} of the {len(cases)} values" * (len(picked) < len(cases))
    title = f"The most stable state, and the lowest barrier out of it{some}"
    return Table("values", title, header + ["period of the stable cycle"] * bool(has_cycles), rows)


def events_table(sweep: Sweep) -> Table:
    if "bifurcations" not in sweep.source.tables:
        return Table("events", "", [], [])
    name, events = sweep.source.swept[0], sweep.source.table("bifurcations").to_dict("records")
    rows = [
        Row.of([EVENTS.get(event["kind"], event["kind"]), stated(event[f"param_{name}"], 7)], event["caveat"])
        for event in events
    ]
    return Table("events", "Bifurcations", ["kind", name], rows)
