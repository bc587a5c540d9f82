"""The answer in words. Each paragraph has a heading of a word or two."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crnscape.figures.sweep_view import Sweep, place
from crnscape.figures.view import Route, View, doubted, leading, most_stable
from crnscape.model.names import listing
from crnscape.report.numbers import measured, shown
from crnscape.run.summary import counted, from_log

Paragraph = tuple[str, str]
_LISTED = 6  # states, species, events or volumes in one sentence; the tables have the rest
_UNSURE = " This rests on an escape that did not converge."


def network_answer(view: View, complete: bool) -> list[Paragraph]:
    paragraphs = {"States": _states(view, complete)}
    if len(view.attractors) > 1:
        paragraphs["Most stable"] = _most_stable(view)
    if len(view.attractors):
        paragraphs["Barriers"] = " ".join(_barriers(view))
    if view.classes:
        paragraphs["Lifetimes"] = " ".join(_lifetimes(view))
    return list(paragraphs.items())


def leading_species(view: View) -> list[str]:
    """Those that tell the stable states apart best, in the model's order."""
    return [view.species[k] for k in leading(view.q[view.attractors.index], _LISTED)]


def _states(view: View, complete: bool) -> str:
    states, points = view.attractors.index, counted(len(view.points), "fixed point")
    proviso = "" if complete else " The list of fixed points is not proven complete."
    if not len(states):
        real_parts = view.tables["eigenvalues"].query("real > 0")
        spiral = " An unstable spiral suggests that it oscillates." * bool((real_parts["imag"] != 0).any())
        return f"The model has {points} and no stable state, so there is no barrier and no lifetime.{spiral}{proviso}"
    text = f"The model has {counted(len(states), 'stable state')} among {points}."
    if len(states) <= _LISTED:
        text += " " + " ".join(f"State {state} has {_amounts(view, state)}." for state in states)
    return text + proviso


def _amounts(view: View, point: int) -> str:
    names = leading_species(view)
    return ", ".join(f"{name} = {shown(view.points[f'q_{name}'][point], 4)}" for name in names)


def _most_stable(view: View) -> str:
    states = view.attractors
    best = states[most_stable(states)]
    if best.empty:
        return f"The states cannot be ranked: {states['caveat'].iloc[0] or 'their NEP is unknown'}."
    if len(best) > 1:
        text = f"States {listing(map(str, best.index), _LISTED)} are equally the most stable, with an NEP of 0."
    else:
        text = f"State {best.index[0]} ({_amounts(view, best.index[0])}) is the most stable."
    others = states["nep"].drop(best.index)
    if len(others) and np.isfinite(others.min()):
        text += (
            f" The next is state {others.round(12).idxmin()}, whose non-equilibrium potential (NEP) is higher by "
            f"{shown(others.min(), 4)}. At system size V, a state's share of the time goes as exp(−V·NEP)."
        )
    caveat = best["caveat"].iloc[0]
    return text + f" Caveat: {caveat}." * bool(caveat)


def _barriers(view: View) -> Iterator[str]:
    if not view.routes:
        yield "No saddle was found on the edge of a stable state's basin, so no barrier is known."
        return
    classes = view.classes
    if len(classes) == 1:
        yield f"The barrier is {_barrier(classes[0])}."
    elif classes:
        yield f"The lowest is {_barrier(classes[0])}. The highest is {_barrier(classes[-1])}."
    if classes:
        yield "At system size V, the rate of an escape goes as exp(−V·barrier)."
    if closed := [route.name for route in view.routes if route.row["status"] == "infinite"]:
        yield f"The barrier is infinite for {listing(closed, _LISTED)}, as no reaction leads that way."
    if unsure := sum(route.doubted for route in view.routes):
        yield f"{unsure} of the {len(view.routes)} escapes did not converge."


def _barrier(group: list[Route]) -> str:
    row = group[0].row
    beyond = (
        "extinction" if row["extinction"] else "no stable state" if pd.isna(row["target"]) else f"state {row['target']}"
    )
    height = measured(row["action"], row["action_error"], 5) + " (unconverged)" * group[0].doubted
    alike = f" ({counted(len(group) - 1, 'other escape')} alike)" * (len(group) > 1)
    return f"{height}, from state {row['stable']} over saddle {row['saddle']} to {beyond}{alike}"


def _lifetimes(view: View) -> Iterator[str]:
    if "lifetimes" not in view.tables:
        yield "A state's lifetime grows as exp(V·barrier). For lifetimes in the model's unit of time, run with --volume V."
        return
    for volume, rows in list(view.tables["lifetimes"].groupby("volume"))[:_LISTED]:
        known = rows.dropna(subset="log_lifetime").sort_values(["log_lifetime", "id"]).to_dict("records")
        if not known:
            yield f"At V = {volume:g} they are unknown."
            continue
        extremes = f", the longest, and {_lasts(known[0])}, the shortest" if len(known) > 1 else ""
        yield f"At V = {volume:g}, {_lasts(known[-1])}{extremes}." + _UNSURE * bool(doubted(rows).any())
    yield "These are mean times to leave a basin, in the model's unit of time."
    if view.tables["escapes"].query("status != 'infinite'")["prefactor"].isna().any():
        yield "Where an escape has no prefactor, only the exponent of a lifetime is known."


def _lasts(row: dict[Any, Any]) -> str:
    time = "for ever" if row["log_lifetime"] == np.inf else f"about {from_log(row['log_lifetime'])}"
    return f"state {row['id']} lasts {time}"


def sweep_answer(sweep: Sweep) -> list[Paragraph]:
    cases, results = sweep.cases, sweep.results
    ranges = [f"{name} = {_span(cases[f'param_{name}'], 6)}" for name in results.swept]
    counts = _span(cases["attractors"], 6)
    over = f", over {listing(ranges)}" * bool(ranges)
    paragraphs = {"Sweep": f"{counted(len(cases), 'network')}{over}. The number of stable states is {counts}."}
    if len(sweep.states):
        paragraphs["Most stable"] = _leaders(sweep)
    if "bifurcations" in results.tables:
        events = results.table("bifurcations").to_dict("records")
        key = f"param_{results.swept[0]}"
        found = [
            f"{_event(event['kind'])} at {place({key: event[key]})}{' (with a caveat)' * bool(event['caveat'])}"
            for event in events
        ]
        paragraphs["Bifurcations"] = (
            f"Found: {listing(found, 2 * _LISTED)}." if found else "None was found in this range."
        )
    actions = sweep.escapes["action"][np.isfinite(sweep.escapes["action"])]
    if len(actions):
        unsure = int(sweep.escapes["doubted"].sum())
        paragraphs["Barriers"] = (
            f"Across the sweep: {_span(actions, 4)}."
            + f" {unsure} of the {len(sweep.escapes)} escapes did not converge." * bool(unsure)
        )
    return list(paragraphs.items())


def _event(kind: str) -> str:
    return {"fold": "a fold", "stability": "a change of stability", "coexistence": "a change of the most stable state"}[
        kind
    ]


def _leaders(sweep: Sweep) -> str:
    species, best = sweep.leading_species(1)[0], sweep.states[most_stable(sweep.states)]
    parts = []
    for branch, rows in best.groupby("branch"):
        only = (
            f", with {sweep.results.swept[0]} = {_span(rows[sweep.keys[-1]], 6)}"
            if len(sweep.results.swept) == 1
            else ""
        )
        parts.append(
            f"branch {branch} ({species} = {_span(rows[f'q_{species}'], 3)}) at {counted(len(rows), 'value')}{only}"
        )
    unranked = sweep.states["case"].nunique() - best["case"].nunique()
    text = f"A branch follows one state from value to value. The most stable is {'; '.join(parts[:_LISTED])}." * bool(
        parts
    )
    text += f" {len(parts) - _LISTED} more branches lead elsewhere." * (len(parts) > _LISTED)
    return (
        text
        + f" At {counted(unranked, 'value')} the states cannot be ranked." * bool(unranked)
        + _UNSURE * bool(best["doubted"].any())
    )


def _span(values: pd.Series, digits: int) -> str:
    low, high = (shown(float(value), digits) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
