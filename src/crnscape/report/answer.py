"""The answer in words. Each paragraph has a heading of a word or two."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from crnscape.figures.view import UNVERIFIED, Route, View, doubted, leading, most_stable
from crnscape.model.names import listing
from crnscape.report.numbers import measured, shown
from crnscape.report.summary import counted, from_log

Paragraph = tuple[str, str]
LISTED = 6  # states, species, events or volumes in one sentence; the tables have the rest
UNSURE = "This rests on an escape that did not converge."


def network_answer(view: View, complete: bool) -> list[Paragraph]:
    paragraphs = {"States": _states(view, complete)}
    if len(view.attractors) > 1:
        paragraphs["Most stable"] = _most_stable(view)
    if len(view.attractors):
        paragraphs["Barriers"] = " ".join([*_barriers(view), *_extinctions(view)])
    if view.classes or any(_extinctions(view)):
        paragraphs["Lifetimes"] = " ".join(_lifetimes(view))
    return list(paragraphs.items())


def leading_species(view: View) -> list[str]:
    """Those that tell the stable states apart best, in the model's order."""
    return [view.species[k] for k in leading(view.q[view.attractors.index], LISTED)]


def _states(view: View, complete: bool) -> str:
    states, points = view.attractors.index, counted(len(view.points), "fixed point")
    proviso = "" if complete else " The list of fixed points is not proven complete."
    if not len(states):
        real_parts = view.tables["eigenvalues"].query("real > 0")
        spiral = " An unstable spiral suggests that it oscillates." * bool((real_parts["imag"] != 0).any())
        return f"The model has {points} and no stable state, so there is no barrier and no lifetime.{spiral}{proviso}"
    text = f"The model has {counted(len(states), 'stable state')} among {points}."
    if len(states) <= LISTED:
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
        text = f"States {listing(map(str, best.index), LISTED)} are equally the most stable, with an NEP of 0."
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
        yield "No saddle with one unstable direction was found on the edge of a stable state's basin."
        return
    classes = view.classes
    if len(classes) == 1:
        yield f"The barrier is {_barrier(classes[0])}."
    elif classes:
        yield f"The lowest is {_barrier(classes[0])}. The highest is {_barrier(classes[-1])}."
    if classes:
        yield "At system size V, the rate of an escape goes as exp(−V·barrier)."
    if closed := [route.name for route in view.routes if route.row["status"] == "infinite"]:
        yield f"The barrier is infinite for {listing(closed, LISTED)}, as no reaction leads that way."
    if unsure := sum(route.doubted for route in view.routes):
        yield f"{unsure} of the {len(view.routes)} escapes did not converge."


def _extinctions(view: View) -> Iterator[str]:
    found = view.tables.get("extinctions", pd.DataFrame(columns=["action"]))
    for row in found[found["action"] < np.inf].sort_values("action").head(LISTED).to_dict("records"):
        height = measured(row["action"], row["action_error"], 5) + " (unconverged)" * (row["status"] in UNVERIFIED)
        yield f"State {row['stable']} can die out at fixed point {row['saddle']}, over a barrier of {height}."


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
        yield "A state's lifetime grows as exp(V·barrier). For the times themselves, run with --volume V."
        return
    for volume, rows in list(view.tables["lifetimes"].groupby("volume"))[:LISTED]:
        known = rows.dropna(subset="log_lifetime").sort_values(["log_lifetime", "id"]).to_dict("records")
        if not known:
            yield f"At V = {volume:g} they are unknown."
            continue
        extremes = f", the longest, and {_lasts(known[0])}, the shortest" if len(known) > 1 else ""
        yield f"At V = {volume:g}, {_lasts(known[-1])}{extremes}."
        if doubted(rows).any():
            yield UNSURE
    yield "These are mean times to leave a basin, in the model's unit of time."
    if view.tables["escapes"].query("status != 'infinite'")["prefactor"].isna().any() or any(_extinctions(view)):
        yield "Where an escape has no prefactor, only the exponent of a lifetime is known."


def _lasts(row: dict[Any, Any]) -> str:
    time = "for ever" if row["log_lifetime"] == np.inf else f"about {from_log(row['log_lifetime'])}"
    return f"state {row['id']} lasts {time}"
