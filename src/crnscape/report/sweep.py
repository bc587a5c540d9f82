"""The tables of a sweep, and of its draws, as text."""

from functools import partial
from math import isnan, log
from operator import itemgetter

import numpy as np
import pandas as pd

from crnscape.diagnostics import has
from crnscape.figures.draws_view import QUANTITIES, Draws, has_draws
from crnscape.figures.source import Source, has_network, most_stable
from crnscape.figures.sweep_view import SweepView
from crnscape.figures.view import Estimate, with_unit
from crnscape.network.caveats import NO_RIVAL
from crnscape.report.numbers import (
    NOTABLE_ERROR,
    UNKNOWN,
    counted,
    duration,
    estimated_duration,
    estimated_error,
    from_log,
    span,
    stated,
    sure_digits,
    unit_note,
    with_error,
)
from crnscape.report.tables import Column, Record, Table, case_columns, checks_note, spread_over

_CAVEATS = ["diagnostics", "finite", "timed"]  # those of a state, of its mode, and of its lifetime
_ROWS_PER_VALUE = 3  # a table with a row for each state at each value may be this much longer than others
_CAUSES, _LEAST_SHARE = 3, 0.05  # of the constants that are named as causes of a spread


def sweep_tables(sweep: SweepView, most: int) -> list[Table]:
    """Those that have rows, at about `most` values."""
    if not has_network(sweep.source):
        return []
    if has_draws(sweep.source):
        tables = [_uncertainty_table(Draws(sweep.source, sweep.units)), _events_table(sweep)]
    else:
        states = named_states(sweep)
        tables = [_states_table(sweep, states), _values_table(sweep, states, most), _events_table(sweep)]
    return [table.head(_ROWS_PER_VALUE * most) for table in tables if table.rows]


def has_events_table(source: Source) -> bool:
    """Whether bifurcations were looked for, so that an empty table means that there are none."""
    if not has_network(source) or "bifurcations" not in source.tables:
        return False
    from crnscape.sweep.diagram import NOT_CONTINUED  # slow to import

    return not has(source.diagnostics, NOT_CONTINUED)


def named_states(sweep: SweepView) -> pd.DataFrame:
    """Each attractor at each value, with its lifetime, a `name`, and whether it `is_best`, with the least NEP."""
    lives = sweep.lifetimes.set_index(["case", "id"]).rename(columns={"diagnostics": "timed"})
    states = sweep.states.join(lives.filter(regex="^(log_lifetime|timed|finite)"), on=["case", "id"])
    states[_CAVEATS] = states[_CAVEATS].map(lambda cell: cell if isinstance(cell, tuple) else ())
    given = states.get("name", pd.Series("", states.index))  # the first releases have none
    names = given.where(given != "", "branch " + states["branch"].astype(str))
    return states.assign(name=names, is_best=most_stable(states) | ~states["case"].duplicated(keep=False))


def telling_species(sweep: SweepView, states: pd.DataFrame) -> str:
    """The one that names such as "low X" refer to, or else the one that differs most among the states."""
    named = [name for name in sweep.source.species if (states["name"] == f"low {name}").any()]
    return (named or sweep.leading_species(1))[0]


def span_of(values: pd.Series, digits: int = 6) -> str:
    return span(values.min(), values.max(), digits)


def amounts_of(species: str, rows: pd.DataFrame, digits: int = 4) -> str:
    return span(rows[f"min_{species}"].min(), rows[f"max_{species}"].max(), digits)


def extent_of(sweep: SweepView, rows: pd.DataFrame) -> str:
    """Such as "4 values, within k = 1 to 2"."""
    (name, *others), count = sweep.source.swept or [""], counted(rows["case"].nunique(), "value")
    return count if others or not name else f"{count}, within {name} = {span_of(rows[f'param_{name}'])}"


def _states_table(sweep: SweepView, states: pd.DataFrame) -> Table:
    species, units = telling_species(sweep, states), sweep.units

    def leads(row: Record) -> str:
        return extent_of(sweep, best) if len(best := row["own"][row["own"]["is_best"]]) else "none"

    columns: list[Column] = [
        ("state", itemgetter("name")),
        (with_unit(species, units.of(species)), lambda row: amounts_of(species, row["own"])),
        ("stable at", lambda row: extent_of(sweep, row["own"])),
        ("most stable at", leads),
    ]
    rows = [
        {"name": name, "own": own, "diagnostics": sum(own["diagnostics"][own["doubted"]].head(1), ())}
        for name, own in states.groupby("name", sort=False)
    ]
    return Table.of("swept_states", "The states", rows, columns)


def _values_table(sweep: SweepView, states: pd.DataFrame, most: int) -> Table:
    """A row for each state at each value, or at some that are evenly spread."""
    cases, units, species = sweep.cases, sweep.units, telling_species(sweep, states)
    room = _ROWS_PER_VALUE * most
    picked = spread_over(cases, min(most, max(room // max(cases["attractors"].max(), 1), 1)))
    rows: list[Record] = []
    for case in picked.to_dict("records"):
        own = states[states["case"] == case["case"]].to_dict("records")
        rows += [case | state | {"diagnostics": sum((state[key] for key in _CAVEATS), ())} for state in own] or [case]

    def finite(state: Record) -> str:
        error = state["finite_error"]
        time = duration(state["finite_log_lifetime"], units, sure_digits(error))
        return with_error(time, error) if error > NOTABLE_ERROR else time

    def estimate(state: Record) -> Estimate:
        return Estimate(state["log_lifetime"], state["log_lifetime_error"], state["timed"])

    def is_alone(state: Record) -> bool:
        return has(state["diagnostics"], NO_RIVAL) and isnan(state["barrier"]) and isnan(state["log_lifetime"])

    def period(state: Record) -> str:
        return duration(log(state["period"]), units, 6) if state["period"] > 0 else "-"

    of_state: list[Column] = [
        ("state", lambda state: state["name"] + (" *" if state["is_best"] else "")),
        (with_unit(species, units.of(species)), lambda s: span(s[f"min_{species}"], s[f"max_{species}"], 4)),
    ]
    # A column that would be unknown throughout is left out.
    if len(sweep.escapes):
        of_state.append(("barrier", lambda state: "no rival" if is_alone(state) else stated(state["barrier"])))
    if is_finite := states["finite_log_lifetime"].notna().any():
        of_state.append((f"lifetime at {sweep.size}", finite))
    if states["log_lifetime"].notna().any():
        heading = "estimate" if is_finite else f"lifetime at {sweep.size}"
        of_state.append((heading, lambda state: "-" if is_alone(state) else estimated_duration(estimate(state), units)))
        of_state.append(("its error", lambda state: estimated_error(estimate(state))))
    if states["period"].notna().any():
        of_state.append(("period", period))
    columns = case_columns(sweep)
    columns += [(title, partial(lambda cell, row: cell(row) if "id" in row else "-", cell)) for title, cell in of_state]
    note = checks_note({**row, "diagnostics": ()} for row in rows)
    some = f"{len(picked)} of the {len(cases)} values" if len(picked) < len(cases) else "each value"
    return Table.of("values", f"The states at {some}", rows, columns, "* marks the most stable.", note)


def _events_table(sweep: SweepView) -> Table:
    columns: list[Column] = [("kind", itemgetter("name"))]
    columns += [(name, lambda row: stated(row["value"], 7)) for name in sweep.source.swept[:1]]
    return Table.of("events", "Bifurcations", (event._asdict() for event in sweep.events), columns)


def causes(draws: Draws, row: Record) -> str:
    """The constants with the largest shares in the variance of a row of `uncertainty`, such as "k 60%, d 30%"."""
    rows = draws.sources
    own = rows[np.all([rows[key] == row[key] for key in ("first", "name", "quantity")], axis=0)]
    top = own[own["variance_share"] >= _LEAST_SHARE].nlargest(_CAUSES, "variance_share")
    return ", ".join(f"{name} {share:.0%}" for name, share in zip(top["parameter"], top["variance_share"], strict=True))


def _uncertainty_table(draws: Draws) -> Table:
    def quantile(column: str, row: Record) -> str:
        if not row["draws"]:
            return UNKNOWN if row["unknown"] else "-"
        return from_log(row[column], 2) if row["quantity"] == "log_lifetime" else stated(row[column], 3)

    def quantity(row: Record) -> str:
        return with_unit(QUANTITIES[row["quantity"]], draws.units.time if row["quantity"] == "log_lifetime" else "")

    columns: list[Column] = [("at", draws.where)] if draws.labels else []
    columns += [("state", itemgetter("name")), ("exists", lambda row: f"{row['share']:.0%}"), ("quantity", quantity)]
    columns += [(title, partial(quantile, key)) for key, title in (("q05", "5%"), ("q50", "median"), ("q95", "95%"))]
    columns += [("draws", itemgetter("draws")), ("spread from", partial(causes, draws))]
    doubts = draws.sources.groupby(["first", "name", "quantity"])["diagnostics"].first()
    rows = [
        row | {"diagnostics": row["diagnostics"] + doubts[row["first"], row["name"], row["quantity"]]}
        for row in draws.spread.to_dict("records")
    ]
    title = f"Over {draws.source.config['draws']} draws of {draws.varied}" + (draws.size and f", at {draws.size}")
    note = "The quantiles are over the draws that have a value. A constant's share is of the variance."
    return Table.of("uncertainty", title, rows, columns, note, draws.size and unit_note(draws.units))
