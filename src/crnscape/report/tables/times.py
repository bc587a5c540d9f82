"""The tables of what a network does at a given size: its molecules, its lifetimes and how well it keeps time."""

from collections.abc import Mapping
from math import inf, isclose, isfinite, log, nan
from typing import Any

import pandas as pd

from crnscape.figures.views.network import View
from crnscape.report.numbers import UNKNOWN, duration, from_log, molecules, relative_error, stated
from crnscape.report.tables.states import amount_header, leading_species, period_spread, some_species
from crnscape.report.tables.table import Row, Table

_SCARCE = 2  # further species that are shown for having few molecules
_FORMULA = 60  # letters of a conserved total
_METHODS = {"master_equation": "master equation"}


class Sizes:
    """A network's tables at each volume. `cells` has the V of each volume that was given as that of a cell."""

    def __init__(self, view: View, cells: Mapping[str, float]) -> None:
        self.view, self._cells = view, cells

    def name(self, volume: float) -> str:
        cell = next((cell for cell, size in self._cells.items() if isclose(size, volume, rel_tol=1e-9)), "")
        return f"{volume:g}" + f" ({cell})" * bool(cell)

    @property
    def unit_note(self) -> str:
        return "" if self.view.units.time else " Times are in the model's unit."

    def molecules(self) -> Table:
        counts = [row for row in self.view.records("molecules") if not pd.isna(row["id"])]
        names = leading_species(self.view) if counts else []
        names += list(dict.fromkeys(row["name"] for row in counts if row["few"] and row["name"] not in names))[:_SCARCE]
        states: dict[tuple[float, int], dict[str, str]] = {}
        for row in counts:
            states.setdefault((row["volume"], int(row["id"])), {})[row["name"]] = _molecules(row)
        rows = [Row.of([self.name(v), number, *map(found.get, names)]) for (v, number), found in states.items()]
        note = "For a cycle these are means over one period." * any(number in self.view.cycles for _, number in states)
        title = f"The states in molecules{some_species(self.view, names)}"
        return Table("molecules", title, ["V", "state", *names], rows, note)

    def totals(self) -> Table:
        totals = sorted(
            (row for row in self.view.records("molecules") if pd.isna(row["id"])), key=lambda r: not r["few"]
        )
        rows = [Row.of([self.name(row["volume"]), _shortened(row["name"]), _molecules(row)]) for row in totals]
        return Table("totals", "Conserved totals", ["V", "total", "molecules"], rows)

    def lifetimes(self) -> Table:
        view, lives = self.view, self.view.records("lifetimes")
        shares = {(row["volume"], row["id"]): row for row in view.records("occupancy")}
        is_mortal = any(row["log_survival_time"] != inf for row in lives)
        rows = []
        for life in lives:
            share = shares[life["volume"], life["id"]]
            times = [duration(life["log_lifetime"], view.units)]
            times += [duration(life["log_survival_time"], view.units, endless="never")] * is_mortal
            cells = [self.name(life["volume"]), life["id"], *times, from_log(share["log_probability"])]
            rows.append(Row.of(cells, life["caveat"], share["caveat"]))
        header = ["V", "state", "lifetime", *["time to extinction"] * is_mortal, "occupancy"]
        note = f"A lifetime is the mean time to leave a state's basin.{self.unit_note}"
        return Table("lifetimes", "Asymptotic lifetimes" if view.has("modes") else "Lifetimes", header, rows, note)

    def clocks(self) -> Table:
        rows = []
        for clock in self.view.records("clocks"):
            cycle, periods = self.view.cycles[clock["id"]], clock["coherent_periods"]
            spread = period_spread(cycle, clock["volume"])
            time = duration(log(periods * cycle["period"]) if periods > 0 else nan, self.view.units)
            cells = [f"{100 * spread:.3g}%" if isfinite(spread) else UNKNOWN, stated(periods, 3), time]
            rows.append(Row.of([self.name(clock["volume"]), clock["id"], *cells], clock["caveat"]))
        header = ["V", "cycle", "spread of one period", "periods until the phase is lost", "which take"]
        return Table("clocks", "How well the cycles keep time", header, rows)

    def simulated(self) -> Table:
        rows = []
        for row in self.view.records("simulated_switching"):
            low, high = row["log_time_low"], row["log_time_high"]
            seen = f"over {from_log(low)}" if high == inf else f"{from_log(low)} to {from_log(high)}"
            cells = [row["source"], row["target"], row["switches"], f"{seen} {self.view.units.time}".rstrip()]
            predicted = duration(row["predicted_log_time"], self.view.units, endless="never")
            rows.append(Row.of([self.name(row["volume"]), *cells, predicted], row["caveat"]))
        header = ["V", "from", "to", "switches seen", "simulated (95%)", "predicted"]
        return Table("simulated", "Mean times until a switch", header, rows)

    def modes(self) -> Table:
        view, rows = self.view, []
        names = leading_species(view, view.coordinates(view.tables["modes"])) if view.has("modes") else []
        shares = {(row["volume"], row["id"]): row["log_probability"] for row in view.records("occupancy")}
        for mode in view.records("modes"):
            state = _id(mode["attractor"])
            asymptotic = "-" if state is None else from_log(shares.get((mode["volume"], state), nan))
            cells = [mode["id"], "none" if state is None else state, *(stated(mode[f"q_{n}"], 4) for n in names)]
            cells += [stated(mode["probability"], 4), asymptotic]
            rows.append(Row.of([self.name(mode["volume"]), *cells], mode["caveat"]))
        header = ["V", "mode", "state", *amount_header(view, names), "occupancy", "asymptotic"]
        return Table("modes", f"Long-lived modes at finite size{some_species(view, names)}", header, rows)

    def passages(self) -> Table:
        rows = []
        for passage in self.view.records("passages"):
            target, time = _id(passage["target"]), duration(passage["log_mean_time"], self.view.units, 4, "never")
            error = relative_error(passage["log_error"]) if isfinite(passage["log_mean_time"]) else ""
            asymptotic = duration(self.asymptotic(passage), self.view.units, endless="never")
            cells = [passage["source"], "extinction" if target is None else target, time, error]
            cells += [_METHODS.get(passage["method"], passage["method"]), asymptotic]
            rows.append(Row.of([self.name(passage["volume"]), *cells], passage["caveat"]))
        header = ["V", "from mode", "to", "mean time", "error", "method", "asymptotic"]
        note = f"The error is a bound, or for sampling one standard error.{self.unit_note}"
        return Table("passages", "Mean times at finite size", header, rows, note)

    def asymptotic(self, passage: dict[Any, Any]) -> float:
        """The logarithm of the same mean time by the asymptotic formula. NaN where a mode is no attractor."""
        volume = passage["volume"]
        states = {row["id"]: _id(row["attractor"]) for row in self.view.records("modes") if row["volume"] == volume}
        source, target = states.get(passage["source"]), _id(passage["target"])
        if target is None:
            table, column, wanted = "lifetimes", "log_survival_time", {"id": source}
        else:
            table, column, wanted = "rates", "log_mean_time", {"source": source, "target": states.get(target)}
        rows = self.view.tables[table]
        for key, value in (wanted | {"volume": volume}).items():
            rows = rows[rows[key] == value]
        return float(rows[column].iloc[0]) if len(rows) else nan


def _id(value: Any) -> int | None:
    return None if pd.isna(value) else int(value)


def _molecules(row: dict[Any, Any]) -> str:
    return molecules(row["molecules"]) + " (few)" * bool(row["few"])


def _shortened(formula: str) -> str:
    return formula if len(formula) <= _FORMULA else formula[: formula.rfind(" + ", 0, _FORMULA)][:_FORMULA] + " + ..."
