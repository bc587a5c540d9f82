"""The answer of a sweep, and of its draws, in words for the report."""

import numpy as np

from crnscape.figures.draws_view import Draws, has_draws
from crnscape.figures.source import has_network
from crnscape.figures.sweep_view import SweepView
from crnscape.model.names import listing
from crnscape.report.numbers import counted, from_log
from crnscape.report.sweep import (
    amounts_of,
    causes,
    extent_of,
    has_events_table,
    named_states,
    span_of,
    telling_species,
)
from crnscape.report.words import LISTED, UNSURE, Paragraph, Words, paragraphs


def sweep_answer(sweep: SweepView) -> list[Paragraph]:
    if has_draws(sweep.source):
        return paragraphs({"Uncertainty": _uncertainty(Draws(sweep.source, sweep.units))})
    writers = {
        "Sweep": _extent,
        "States": _states,
        "Cycles": _swept_cycles,
        "Bifurcations": _events,
        "Barriers": _swept_barriers,
    }
    chosen = writers if has_network(sweep.source) else {"Sweep": _extent}
    return paragraphs({heading: writer(sweep) for heading, writer in chosen.items()})


def _extent(sweep: SweepView) -> Words:
    ranges = [f"{name} = {span_of(sweep.cases[f'param_{name}'])}" for name in sweep.source.swept]
    yield counted(len(sweep.cases), "network") + (f", over {listing(ranges)}." if ranges else ".")
    if has_network(sweep.source):
        yield f"The number of stable states is {span_of(sweep.cases['attractors'])}."


def _swept_cycles(sweep: SweepView) -> Words:
    cycles, swept = sweep.states[sweep.states["period"].notna()], sweep.source.swept
    if len(cycles):
        where = f", within {swept[0]} = {span_of(cycles[f'param_{swept[0]}'])}" if len(swept) == 1 else ""
        yield f"There is a stable cycle at {counted(cycles['case'].nunique(), 'value')}{where}."
        yield f"Its period is {span_of(cycles['period'], 4)} {sweep.units.time}".rstrip() + "."


def _states(sweep: SweepView) -> Words:
    states = named_states(sweep)
    species, groups = telling_species(sweep, states), list(states.groupby("name", sort=False))
    for name, rows in groups[:LISTED]:
        amounts = f"{species} = {amounts_of(species, rows, 3)} {sweep.units.of(species)}".rstrip()
        text = f"The state “{name}” ({amounts}) is stable at {extent_of(sweep, rows)}"
        best = rows[rows["is_best"]]
        yield text + (f", and has the least NEP at {extent_of(sweep, best)}." if len(best) and groups[1:] else ".")
    if len(groups) > LISTED:
        yield f"The table below has {len(groups) - LISTED} more."
    if unranked := states["case"].nunique() - states["case"][states["is_best"]].nunique():
        yield f"At {counted(unranked, 'value')} the states cannot be ranked."
    if states["doubted"].any():
        yield UNSURE


def _events(sweep: SweepView) -> Words:
    if has_events_table(sweep.source):
        (name,) = sweep.source.swept
        found = [f"{event.name} at {name} = {event.value:.6g}" for event in sweep.events]
        yield f"Found: {listing(found, 2 * LISTED)}." if found else "None was found in this range."
        yield from (caveat for event in sweep.events for caveat in event.diagnostics)


def _swept_barriers(sweep: SweepView) -> Words:
    escapes = sweep.escapes
    if len(actions := escapes["action"][np.isfinite(escapes["action"])]):
        yield f"Across the sweep: {span_of(actions, 4)}."
    if unsure := int(escapes["doubted"].sum()):
        yield f"{unsure} of the {len(escapes)} escapes did not converge."


def _uncertainty(draws: Draws) -> Words:
    yield f"There are {draws.source.config['draws']} draws of {draws.varied}."
    rows = draws.spread[draws.spread["first"] == 0]
    if draws.labels and len(rows):
        yield f"What follows is at {draws.where(rows.iloc[0])}. The table below has the others."
    for name, own in list(rows.groupby("name", sort=False))[:LISTED]:
        yield f"The state “{name}” exists in {own['share'].iloc[0]:.0%} of them."
        if len(known := own[(own["quantity"] != "occupancy") & own["q50"].notna()]):
            row = known.iloc[-1]
            if row["quantity"] == "barrier":
                what = f"barrier is {span_of(row[['q05', 'q95']], 3)}"
            else:
                what = f"lifetime at {draws.size} is {from_log(row['q05'], 2)} to {from_log(row['q95'], 2)}"
                what = f"{what} {draws.units.time}".rstrip()
            yield f"In nine tenths of the {row['draws']} draws that give one, its {what}."
            if found := causes(draws, row):
                yield f"The largest shares of that spread are from {found}."
            yield from row["diagnostics"]
