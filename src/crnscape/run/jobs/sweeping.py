"""The steps that join the values of a sweep: they hand routes on, follow the branches and locate their events."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from crnscape.files import digest, read_json
from crnscape.network.carry import spread
from crnscape.network.solved import Solved
from crnscape.pipeline.config import Settings, escape_options
from crnscape.pipeline.stages import method_of
from crnscape.run.folder import Reading, Run
from crnscape.run.jobs.batches import Task, work_through
from crnscape.run.jobs.rows import RowWriter, contents
from crnscape.run.jobs.stored import SEARCHED, Gained, gained_routes, records, results_of, solved_of
from crnscape.sweep.checked import after_checks
from crnscape.sweep.diagram import Station, follow
from crnscape.sweep.order import neighbours


def carry(run: Run, settings: Settings, output: str, *files: str) -> None:
    """Continues the routes that a search has found at one value to each neighbour that lacks them."""
    networks = records(*files)

    def is_searched(network: Task) -> bool:
        return not network["carried"] or any(run.store.path(SEARCHED, key).exists() for _, key, _ in network["classes"])

    def gains() -> dict[int, Solved]:
        sources = [network["index"] for network in networks if is_searched(network)]
        loaded, near = _loader(run, settings, networks, {}), _neighbours(settings, networks)
        return spread(loaded, near, sources, escape_options(settings))

    _keep_routes(run, "carry", digest(_name(run, networks, {}), list(settings["sweep"])), gains, output)


def carry_checked(run: Run, settings: Settings, output: str, carried: str, planned: str, *files: str) -> None:
    """The same for the routes that the check has found."""
    networks, gained = records(*files), gained_routes(carried)
    plans = enumerate(read_json(Path(planned))["networks"])
    keys = {index: task["key"] for index, plan in plans for task in plan["check"]["tasks"]}
    keys = {index: key for index, key in keys.items() if not run.failure("check", key)}

    def gains() -> dict[int, Solved]:
        checks = {index: run.store.get("check", key) for index, key in keys.items()}
        loaded, near = _loader(run, settings, networks, gained), _neighbours(settings, networks)
        return after_checks(loaded, checks, near, escape_options(settings))

    key = digest(_name(run, networks, gained), list(settings["sweep"]), keys)
    _keep_routes(run, "carry_checked", key, gains, output)


def branches(run: Run, settings: Settings, batch: str, output: str, carried: str, checked: str) -> None:
    """What the branches are followed from, at each value of a batch. `checked` is "" if there is no check."""
    networks, gained = records(batch), gained_routes(carried) | gained_routes(checked)
    stations = [Station.of(each["case"]["values"], solved_of(run, settings, each, gained)) for each in networks]
    RowWriter(Path(output)).close(stations=stations, name=_name(run, networks, gained))


def bifurcations(run: Run, settings: Settings, plan: str, output: str, *files: str) -> None:
    """The branches through the whole sweep, with their curves and events. `files` are the outputs of `branches`."""
    parts, axes, method = [contents(Path(path)) for path in files], list(settings["sweep"]), method_of(settings)
    key = digest([name for part in parts for name in part["name"]], axes, method.solver, method.seed, method.symmetry)

    stations, build = [station for part in parts for station in part["stations"]], Reading.open(run, plan).varied
    work_through(run, "bifurcations", [{"key": key, "name": "all"}], lambda _: follow(stations, build, method, axes))
    found, lost = results_of(run, "bifurcations", [key])
    diagram = found[0] if found else replace(follow(stations[:1], build, method, axes), branches=[])  # no rows
    rows = RowWriter(Path(output))
    for name, columns in diagram.tables.items():
        rows.add(name, columns)
    rows.close(branches=diagram.branches, names=diagram.names, diagnostics=[*diagram.diagnostics, *lost])


def _keep_routes(run: Run, kind: str, key: str, gains: Callable[[], dict[int, Solved]], output: str) -> None:
    def kept(_: Task) -> Gained:
        return {index: run.keep("routes", solved.every_escape) for index, solved in gains().items()}

    if run.store.holds(kind, key) and not all(run.store.holds("routes", k) for k in run.store.get(kind, key).values()):
        run.store.path(kind, key).unlink()
    work_through(run, kind, [{"key": key, "name": "all"}], kept)
    found, lost = results_of(run, kind, [key])
    RowWriter(Path(output)).close(gained=found[0] if found else {}, diagnostics=lost)


def _loader(run: Run, settings: Settings, networks: list[Task], gained: Gained) -> Callable[[int], Solved]:
    return lambda index: solved_of(run, settings, networks[index], gained)


def _neighbours(settings: Settings, networks: list[Task]) -> list[list[int]]:
    return neighbours([network["case"]["values"] for network in networks], list(settings["sweep"]))


def _name(run: Run, networks: list[Task], gained: Gained) -> list[str]:
    """A digest of each. It tells which tasks failed, as the next run may have their results."""
    failed = {path.name for path in run.failures.glob("*")}
    names = []
    for network in networks:
        lacks = [key for key in (network["portrait"], *(key for _, key, _ in network["classes"])) if key in failed]
        names.append(digest(network, lacks, gained.get(network["index"])))
    return names
