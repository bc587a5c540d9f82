"""The tables of the master equation's own answer, each number with the asymptotic one beside it."""

from collections import Counter
from math import isfinite

from crnscape.figures.views.modes import Modes
from crnscape.figures.views.network import View
from crnscape.report.numbers import duration, from_log, relative_error, stated, unit_note
from crnscape.report.tables.states import amount_header, leading_species, some_species
from crnscape.report.tables.table import Row, Table

_SPECIES = 4  # columns of amounts


def passages_table(view: View) -> Table:
    modes, rows = Modes(view), []
    methods = {passage["method"] for passage in modes.passages}
    for passage in modes.passages:
        volume, time = passage["volume"], passage["log_mean_time"]
        error = relative_error(passage["log_error"]) + " (sampled)" * (passage["method"] == "sampling")
        cells = [view.size(volume), modes.called(volume, passage["source"]), modes.called(volume, passage["target"])]
        cells += [duration(time, view.units, 4, "never"), error * isfinite(time)]
        cells += [duration(modes.asymptotic_time(passage), view.units, endless="never")]
        rows.append(Row.of(cells, passage["caveat"]))
    notes = ["They are from the master equation, with a bound on the error."] * ("master_equation" in methods)
    notes += ["A sampled time has one standard error."] * ("sampling" in methods)
    header = ["V", "from", "to", "mean time", "error", "asymptotic"]
    return Table("passages", "Mean times at finite size", header, rows, " ".join(notes) + unit_note(view.units))


def modes_table(view: View) -> Table:
    """Lifetimes are shown only where a mode has several ways out. Else they are the times of its one passage."""
    modes, rows = Modes(view), []
    names = leading_species(view, view.coordinates(view.tables["modes"]), _SPECIES) if modes.rows else []
    has_forks = max(Counter((row["volume"], row["source"]) for row in modes.passages).values(), default=0) > 1
    for mode in modes.rows:
        volume = mode["volume"]
        cells = [view.size(volume), modes.called(volume, mode["id"]), *(stated(mode[f"q_{n}"], 4) for n in names)]
        cells += [
            from_log(mode["log_probability"], 4),
            from_log(modes.asymptotic(mode, "occupancy", "log_probability")),
        ]
        if has_forks:
            cells += [duration(mode["log_lifetime"], view.units, 4), relative_error(mode["log_lifetime_error"])]
        rows.append(Row.of(cells, mode["caveat"]))
    header = ["V", "mode", *amount_header(view, names), "occupancy", "asymptotic", *["lifetime", "error"] * has_forks]
    note = "A mode is where the system lingers, with or without a fixed point."
    return Table("modes", f"Modes at finite size{some_species(view, names)}", header, rows, note)
