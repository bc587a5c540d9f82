"""The tables of a time course, a first passage and the fates, for a model that is given as text or as a file."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import crnscape
from crnscape.network.columns import frame
from crnscape.network.portrait import portrait
from crnscape.network.solved import Solved
from crnscape.stochastic.transient import course, fates, passage
from crnscape.stochastic.transient.options import TransientOptions


def model_of(source):
    """Reaction text may have a semicolon for a new line, and Antimony has no arrow with two dashes."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        if isinstance(source, str):
            text, source = source, Path(folder, "model.crn" if "-->" in source else "model.ant")
            source.write_text(text.replace(";", "\n") if "-->" in text else text, encoding="utf-8")
        return crnscape.load(source)


def over_time(source, volume, until, regions=None, basins=False, start=None, **options):
    """`amounts_over_time`, `states_over_time` and `sample_runs`."""
    model = model_of(source)
    states = portrait(model, "search") if basins else None
    pieces, _ = course.plan_course(model, [volume], TransientOptions(until, **options), start, regions, states)
    return [*map(frame, course.course_tables(model, pieces, [course.solve_course(model, pieces[0])]).values())]


def reaching(source, condition, until=None, volume=1, **options):
    """`first_passage` by time, and the row of `first_passage_times`."""
    model = model_of(source)
    pieces, _ = passage.plan_passage(model, [volume], TransientOptions(until, **options), [condition])
    tables = passage.passage_tables(model, pieces, [passage.solve_passage(model, pieces[0])])
    return frame(tables["first_passage"]).set_index("time"), frame(tables["first_passage_times"]).iloc[0]


def fates_of(source, volume):
    """The table, and what is said of it."""
    model = model_of(source)
    pieces, _ = fates.plan_fates(Solved(model, portrait(model, "search"), [], []), [volume])
    found = [fates.solve_fates(model, piece) for piece in pieces]
    return frame(fates.fates_tables(model, pieces, found)["fates"]), fates.fates_doubts(model, pieces, found)


def generator_on(states, jumps):
    """A row for each state, and one that absorbs all that leaves them. `jumps` gives the rate to each next state."""
    rates = np.zeros((len(states) + 1, len(states) + 1))
    for k, state in enumerate(states):
        for after, rate in jumps(*state).items():
            rates[k, states.index(after) if after in states else -1] += rate
    return rates - np.diag(rates.sum(axis=1))
