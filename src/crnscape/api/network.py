"""`crnscape.heteroclinic_network`: every stage of the workflow, in one process."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from crnscape.api.escape import ModelEscape
from crnscape.api.threads import checked_model, on_one_thread, warn
from crnscape.errors import InputError
from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.escapes.result import Escape
from crnscape.escapes.verify import with_delta
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.network.columns import frame
from crnscape.network.portrait import Portrait
from crnscape.network.rates import checked_volumes
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.network.tables import escapes_table, history_table
from crnscape.pipeline.config import AT_A_VOLUME, EXTRAS, OF_THE_DRAWS, SWITCHES, Case, Config, Settings, extras_of
from crnscape.pipeline.questions import check_frame, check_questions
from crnscape.pipeline.stages import Analysis, run_record

if TYPE_CHECKING:  # drawing, and pandas, are slow to import
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from crnscape.figures.source import Source

Switch = bool | Mapping[str, Any]  # off, on, or on with the settings that its key takes in a config
Times = int | str | Iterable[float] | None  # how many, a range such as "0.1:100:31:log", or which
# The tables that only an option gives, by that option.
_NEEDS = {f"{kind}=True": EXTRAS[kind] for kind in SWITCHES} | {
    "volumes= or cell_volumes=": (*AT_A_VOLUME, *EXTRAS["check"]),
    "vary= in a sweep": OF_THE_DRAWS,
    "time_course, or until= in a sweep": EXTRAS["time_course"],
    "first_passage, or reach= in a sweep": EXTRAS["first_passage"],
}
# Δ takes an integration for each escape, so it waits until these tables are asked for.
_HOLD_DELTA = {"escapes": escapes_table, "history": history_table}


class Answer(ABC):
    """What all answers have in common: tables as attributes, a summary, and figures."""

    model: Model
    doubts: list[str]
    _main_figure: str

    @property
    @abstractmethod
    def tables(self) -> dict[str, "pd.DataFrame"]:
        """Every table, under the name of its file in a results folder. Each is also an attribute."""

    @property
    @abstractmethod
    def _source(self) -> "Source": ...

    @property
    def summary(self) -> str:
        """The text that `crnscape run` prints."""
        from crnscape.report.summary import summary

        return summary(self._source, self.model)

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes. They are those of the files in a run's `figures/`."""
        from crnscape.figures.gallery import Gallery

        return [entry.name for entry in Gallery(self._source, self.model)]

    def plot(
        self,
        name: str | None = None,
        ax: "Axes | None" = None,
        *,
        axes: str | Sequence[str] | None = None,
        scale: str | None = None,
        ranges: Mapping[str, Sequence[float]] | None = None,
    ) -> "Figure":
        """Draw one of the figures that a run saves.

        Args:
            name: One of `figures`. By default the main one, such as the escapes of a network.
            ax: The matplotlib axes to draw on. By default, a new figure.
            axes: The one or two species to draw, such as `["A", "C"]`. A landscape keeps those of its grid.
            scale: That of the species' axes: "linear", "log" or "auto".
            ranges: The limits of an axis, by species, as in `{"A": (0, 100)}`.

        Returns:
            The matplotlib figure.
        """
        from matplotlib.axes import Axes

        from crnscape.figures.plot import plot
        from crnscape.pipeline.settings import Document, expanded

        if isinstance(name, Axes):
            name, ax = None, name
        source = self._source
        frame = expanded(Document({"axes": as_in_a_config(axes), "scale": scale, "range": ranges}))
        source = replace(source, config={**source.config, **frame})
        check_frame(source.frame, self.model)
        return plot(source, name or self._main_figure, ax)

    def _repr_html_(self) -> str:
        from crnscape.report.notebook import html

        return html(self._source)

    def _table(self, name: str) -> "pd.DataFrame | None":
        return self.tables.get(name)

    def __getattr__(self, name: str) -> "pd.DataFrame":
        if name.startswith("_") or name in ("model", "solved", "doubts") or hasattr(type(self), name):
            return object.__getattribute__(self, name)  # no table, so let Python say what went wrong
        if (table := self._table(name)) is not None:
            return table
        option = next((option for option, names in _NEEDS.items() if name in names), None)
        advice = f"It comes with {option}, unless a doubt says why not" if option else None
        advice = advice or f"Its tables are {listing(self.tables, most=40)}"
        raise AttributeError(f"this {type(self).__name__} has no table {name!r}. {advice}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]


class Network(Answer):
    """The states of a model, the escapes between them, and all that follows. `heteroclinic_network` makes one.

    Each table of a run is an attribute, as a DataFrame. The manual's page "Results" explains every column.

    Attributes:
        fixed_points, cycles: The steady states and the periodic orbits.
        attractors: The stable ones among them, each with its barrier and its NEP.
        escapes, extinctions: Each way out of an attractor, with its action. `paths` has their points.
        sensitivities: How each action changes with each parameter.
        lifetimes, rates, occupancy, molecules, clocks: At each volume. Times are natural logarithms.
        modes, passages, distribution: With `finite_size`, the same from the master equation itself.
        tables: All of them and some more, by name.
        model: The `Model` that was solved.
        volumes: The system sizes V of the tables, those of cell volumes included.
        doubts: What to distrust, in sentences, with the model's warnings. The `caveat` columns say it row by row.
    """

    _main_figure = "network"

    def __init__(
        self,
        solved: Solved,
        volumes: Sequence[float] | Settings = (),
        method: Method | None = None,
        frozen: Portrait | None = None,
        in_sweep: bool = False,
        is_checked: bool = True,
    ) -> None:
        wanted = volumes if isinstance(volumes, Mapping) else wanted_of(volumes)
        analysis, method = Analysis(solved, wanted, frozen, is_checked), method or Method()
        analysis.complete(extras_of(wanted, in_sweep), method)
        self._take(analysis, method)

    @classmethod
    def _of(cls, analysis: Analysis, method: Method) -> "Network":
        """From an analysis whose extras are done."""
        network = cls.__new__(cls)
        network._take(analysis, method)
        return network

    def _take(self, analysis: Analysis, method: Method) -> None:
        self.model, self.solved, self._analysis, self._method = analysis.model, analysis.solved, analysis, method
        self._states: Mapping[str, str] = analysis.wanted["state"]
        self._assessment, self.volumes = analysis.assessment(), analysis.volumes
        self.doubts = [each.sentence for each in self._assessment.diagnostics]

    @on_one_thread
    def at(
        self,
        *volumes: float | str,
        finite_size: Switch = False,
        simulate: Switch = False,
        landscape: Switch = False,
        check: bool = True,
    ) -> "Network":
        """The same network with its rates, occupancies and lifetimes at other volumes, from the escapes that it has.

        Args:
            volumes: Each a system size V, or a real volume such as "1 fL".
            finite_size, simulate, landscape, check: As for `heteroclinic_network`.
        """
        sizes, cells = [v for v in volumes if not isinstance(v, str)], [v for v in volumes if isinstance(v, str)]
        extras = {"landscape": landscape, "simulate": simulate, "finite_size": finite_size, "check": check}
        wanted = wanted_of(sizes, cells, state=self._states, **extras)
        check_questions(wanted, self.model)
        network = Network(self.solved, wanted, self._method)
        warn([text for text in network.doubts if text not in self.doubts], self.model)
        return network

    def escape(self, stable: int, saddle: int) -> ModelEscape:
        """The escape with these ids of `stable` and `saddle` in `escapes` or `extinctions`, to plot or as a `guess`."""
        for pair, found in self.solved.every_escape:
            if pair[:2] == (stable, saddle):
                return ModelEscape.of(self.model, found)
        known = ", ".join(str(pair[:2]) for pair, _ in self.solved.every_escape) or "none"
        raise InputError(f"there is no escape from {stable} to {saddle}. As (stable, saddle), there are {known}")

    @cached_property
    @on_one_thread
    def tables(self) -> dict[str, "pd.DataFrame"]:
        """Every table, under the name of its file in a results folder. Each is also an attribute."""
        measured = with_deltas(self._analysis).solved
        found = self._analysis.with_names({name: table(measured) for name, table in _HOLD_DELTA.items()})
        return self._without_delta | {name: frame(columns) for name, columns in found.items()}

    @cached_property
    @on_one_thread
    def _without_delta(self) -> dict[str, "pd.DataFrame"]:
        return {name: frame(columns) for name, columns in self._analysis.tables().items()}

    def _table(self, name: str) -> "pd.DataFrame | None":
        return (self.tables if name in _HOLD_DELTA else self._without_delta).get(name)

    @property
    def _source(self) -> "Source":
        frames = {name: rows for name, rows in self.tables.items() if self.volumes or name not in AT_A_VOLUME}
        config = Config(self.model.name, **self._analysis.wanted)
        return in_memory(config, self.model, frames, run_record(config, self.model, [(Case(), self._assessment)]))

    def __repr__(self) -> str:
        solved = self.solved
        return f"<Network of {self.model.name}: {len(solved.attractors)} attractors, {len(solved.pairs)} escapes>"


def with_deltas(analysis: Analysis) -> Analysis:
    """With the paper's Δ of each escape, which a solve leaves out and the published tables hold."""
    classes: dict[int, Escape] = {}  # the images of an escape under symmetries share its array of times, and its Δ
    solved, measured = analysis.solved, []
    for pair, escape in solved.every_escape:
        if id(escape.t) not in classes:
            classes[id(escape.t)] = with_delta(solved.model, escape)
        first = classes[id(escape.t)]
        measured.append((pair, replace(escape, delta=first.delta, history=first.history)))
    return replace(analysis, solved=Solved.of(solved.model, solved.portrait, measured))


def in_memory(config: Config, model: Model, frames: dict[str, "pd.DataFrame"], record: dict[str, Any]) -> "Source":
    """What the figures and the summary would read from the folder of a run."""
    from crnscape.figures.source import InMemory

    fixed = {name: value for name, value in model.settings.items() if name not in record["swept"]}
    return InMemory(model, frames, config=config.decisive() | {"set": fixed}, **record)


def wanted_of(volumes: Sequence[float], cell_volumes: str | Sequence[str] = (), **given: Any) -> Settings:
    """The keys `config.WANTED`, from the keywords that the calls share. They are checked as a config is."""
    cells = [cell_volumes] if isinstance(cell_volumes, str) else list(dict.fromkeys(cell_volumes))
    wanted = Config("", volume=checked_volumes(volumes), cell_volume=cells).wanted
    given = {key: as_in_a_config(value) for key, value in given.items()}
    if changed := {key: value for key, value in given.items() if value is not None and value != wanted[key]}:
        from crnscape.pipeline.settings import Document, expanded  # slow to import

        wanted |= expanded(Document(changed))
    if "finite_size" in extras_of(wanted) and not (wanted["volume"] or cells):
        raise InputError("finite_size answers at a volume, and none is given. Add volumes= or cell_volumes=")
    return wanted


def as_in_a_config(value: Any) -> Any:
    """An array or a range as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else value


@on_one_thread
def heteroclinic_network(
    model: Model,
    *,
    volumes: Sequence[float] = (),
    cell_volumes: Sequence[str] = (),
    states: Mapping[str, str] | None = None,
    finite_size: Switch = False,
    simulate: Switch = False,
    landscape: Switch = False,
    check: bool = True,
    solver: str = "auto",
    tolerance: float | None = None,
    refine: bool = True,
    symmetry: bool = True,
    afgd: AfgdOptions = AfgdOptions(),  # noqa: B008, it is frozen
    seed: int = 0,
) -> Network:
    """The fixed points and cycles, the escapes between them and all that follows: `crnscape run` in one process.

    Args:
        model: From `crnscape.load`.
        volumes: System sizes V at which to give lifetimes, rates and occupancies. V is the number of molecules in one
            unit of amount, so a model that counts molecules has V = 1.
        cell_volumes: The same as real volumes, such as "1 fL", for a model whose units are known.
        states: Names for the attractors, each with a condition that holds there, such as `{"on": "Y > 100"}`.
        finite_size: Also give the times of the master equation itself at each volume, with no asymptotics.
        simulate: Also check the times and occupancies by Gillespie simulation.
        landscape: Also give the NEP on a grid of one or two species. This and the two before it take
            True, or a dict of what stands under their key in a config, such as `landscape={"points": 61}`.
        check: Whether the times are held against the master equation or sampling, in a few seconds at most. That gives
            their best estimates and their errors. Without it they are the asymptotic formula's.
        solver: For the fixed points: "auto", "phcpy", "bertini", "search" or "nucleation".
        tolerance: The relative error wanted of each action: by default 1e-8, or 1e-3 without `refine`.
        refine: Whether Newton's method refines the path that AFGD finds.
        symmetry: Whether escapes that are mirror images of each other are solved only once.
        afgd: The controls of the descent. The defaults need no tuning.
        seed: Of the fixed-point solvers, the simulation and the sampling.

    Returns:
        The `Network`. Whatever limits it is in its `doubts`, and is issued as a `CrnscapeWarning`.

    Raises:
        InputError: For a bad argument, or a model whose inputs or events leave it no steady states, before any work.
    """
    method = Method(EscapeOptions(tolerance=tolerance, refine=refine, afgd=afgd), solver, symmetry, seed)
    extras = {"landscape": landscape, "simulate": simulate, "finite_size": finite_size, "check": check}
    wanted = wanted_of(volumes, cell_volumes, state=states, **extras)
    check_questions(wanted, checked_model(model))
    network = Network(method.solve(model), wanted, method)
    warn(network.doubts, model)
    return network
