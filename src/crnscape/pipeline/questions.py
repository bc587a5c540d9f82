"""What a run is asked, held against its model: the names of states, and the questions about time.

The command imports this before it starts any job, so it imports nothing slow.
"""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind, has
from crnscape.dynamics.states import FixedPoints
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.names import listing, quoted, suggestion
from crnscape.network.portrait import Portrait, centre
from crnscape.pipeline.config import Config, Frame, Settings, asks_in_time
from crnscape.pipeline.draws import medians

if TYPE_CHECKING:
    from crnscape.model.conditions import Condition
    from crnscape.stochastic.transient.options import TransientOptions

NO_NETWORK = Code("no_network", Kind.DESCRIPTION, "steady states, barriers and lifetimes are left out: {reason}")
STARTS_AT = Code("starts_at", Kind.DESCRIPTION, "the runs begin at {state}{frozen}, and not at the initial values")
BASINS = Code("basins", Kind.DESCRIPTION, "the shares are those of the basins of {states}{frozen}")
NAMES_NOTHING = Code("names_nothing", Kind.DESCRIPTION, "no stable state meets the condition of “{name}”")
NAMED_TWICE = Code("named_twice", Kind.DESCRIPTION, "state {id} meets the conditions of {names}, and takes the first")

MOST_TIMES = 10_001
_MOST_SPECIES = 12  # for the shares of basins that nobody asked for: the search for states must not outlast the course
_FROZEN = " of the model as it is at time 0"


def checked_against(config: Config, model: Model) -> Model:
    """The run's first model, if the settings make sense for it."""
    check_questions(config.wanted, model)
    for name, value in medians(config.vary, model).items():
        if not value and not any(name in scenario for scenario in config.scenarios):
            raise InputError(f"vary: {name} is 0, and so would all its draws be. Give it a value with --set")
    for name in config.remarked:
        if name in (*model.parameters, *model.species) or name.startswith("initial."):
            raise InputError(f"the scenarios have text in the column '{name}', which names a part of the model")
    return model


def check_questions(wanted: Settings, model: Model) -> None:
    """Refuse all that can be refused before any work."""
    if not asks_in_time(wanted):
        given = [key for key in ("start", "times", "max_events") if wanted[key] is not None]
        if given or wanted["method"] != "auto":
            key = given[0] if given else "method"
            raise InputError(f"{key}: this is for a time course or a first passage. Add --until or --reach")
        model.require_steady()
    for text in wanted["cell_volume"]:
        model.volume_for(text)
    _check_times(wanted["times"], wanted["until"])
    check_frame(Frame.of(wanted), model)
    if wanted["landscape"] is not False:
        check_frame(landscape_frame(wanted), model)
    for name, text in wanted["state"].items():
        if not name.strip() or not name.isprintable() or name.strip().isdecimal():
            raise InputError(f"state: {name!r} cannot name a state. A name is a line of text, and a number is an id")
        _parsed(text, model, f"state {name}")
    for text in targets_of(wanted):
        _parsed(text, model, "reach")
    if (start := wanted["start"]) is not None and start not in wanted["state"] and not start.isdecimal():
        named = f"The names are {listing(wanted['state'])}" if wanted["state"] else "--state gives a state a name"
        raise InputError(f"start: '{start}' is neither the name nor the id of a state. {named}")


def landscape_frame(wanted: Settings) -> Frame:
    """What stands under `landscape` comes before the run's own axes, scale and ranges."""
    own, run = wanted["landscape"], Frame.of(wanted)
    scale = run.scale if own.get("scale", "auto") == "auto" else own["scale"]
    return Frame(tuple(own.get("axes") or run.axes), scale, {**run.ranges, **own.get("ranges", {})})


def check_frame(frame: Frame, model: Model) -> None:
    if len(frame.axes) > 2 or len(set(frame.axes)) < len(frame.axes):
        raise InputError(f"axes: name one species, or two different ones, and not {listing(frame.axes)}")
    for key, names in ("axes", frame.axes), ("range", frame.ranges):
        for name in names:
            if name not in model.species:
                hint = suggestion(name, model.species)
                raise InputError(f"{key}: {quoted(name)} is no species with a steady amount. {hint}")
    if frame.scale == "log" and (from_zero := [name for name, (low, _) in frame.ranges.items() if low <= 0]):
        raise InputError(f"range: on a log scale, that of {listing(from_zero)} must begin above 0")


def _check_times(times: int | list[float] | None, until: float | None) -> None:
    if times is None:
        return
    if until is None:
        raise InputError("times: these need an end. Add --until")
    if isinstance(times, int) and not 2 <= times <= MOST_TIMES or np.size(times) > MOST_TIMES:
        raise InputError(f"times: their number must be from 2 to {MOST_TIMES:,}")
    if isinstance(times, list) and (outside := [time for time in times if not 0 <= time <= until]):
        raise InputError(f"times: {outside[0]:g} is not between 0 and the end, {until:g}")


def _parsed(text: str, model: Model, key: str = "state") -> "Condition":
    from crnscape.readers.conditions import condition  # slow to import

    try:
        return condition(text, model.with_all_species())
    except InputError as error:
        raise InputError(f"{key}: {error.cause}") from None


def targets_of(wanted: Settings) -> list[str]:
    """The conditions to reach. The name of a state stands for its condition."""
    return list(dict.fromkeys(wanted["state"].get(text, text) for text in wanted["reach"]))


def transient_options(wanted: Settings, seed: int) -> "TransientOptions":
    from crnscape.stochastic.transient.options import TransientOptions

    until, times = wanted["until"], wanted["times"]
    times = tuple(sorted({*times, until})) if isinstance(times, list) else times
    given = {key: value for key, value in {"times": times, "events": wanted["max_events"]}.items() if value is not None}
    return TransientOptions(until, method=wanted["method"], seed=seed, **given)


def steady_form(wanted: Settings, model: Model) -> tuple[Model | None, str]:
    """The model whose states the run needs, if it needs any, and why the network is left out, if it is.

    Inputs and events leave a model no steady states. Those that it would have without them, as it is at time 0, are
    then where a time course can start, and what it is shared out among.
    """
    if not (model.species and model.jumps) and asks_in_time(wanted):
        return None, "no species of this model has a steady amount"
    if model.is_steady:
        return model, ""
    reason = "the model has events" if model.events else "its rates change with time, and are not known to repeat"
    return model.frozen() if needs_states(wanted, model) else None, reason


def needs_states(wanted: Settings, model: Model) -> bool:
    """Whether the questions about time refer to the attractors."""
    return wanted["start"] is not None or needs_basins(wanted, model)


def needs_basins(wanted: Settings, model: Model) -> bool:
    """Whether a time course is shared out among the basins of attraction, for want of named regions."""
    has_basins = 0 < len(model.species) <= _MOST_SPECIES and not model.period
    return has_basins and wanted["until"] is not None and not wanted["state"]


def without_network(reason: str = "") -> Portrait:
    """An empty portrait that no solver made, as the network is left out. Without a reason, nobody asked for it."""
    return Portrait(FixedPoints((), "", False, diagnostics=(NO_NETWORK(reason=reason),)))


def left_out(found: Portrait) -> list[Diagnostic] | None:
    """What is to be said of a portrait from `without_network`. None for any other."""
    said = found.fixed_points.diagnostics
    return [each for each in said if each.values["reason"]] if has(said, NO_NETWORK) else None


def _members(conditions: Mapping[str, str], model: Model, found: Portrait) -> dict[str, list[int]]:
    """The attractors that meet each condition. A cycle is judged by its mean over time."""
    if not conditions or not len(found.attractors):
        return {name: [] for name in conditions}
    every = model.with_all_species().species
    q = np.full((len(found.attractors), len(every)), np.nan)  # what piles up has no steady amount
    q[:, list(map(every.index, model.species))] = [centre(found[id]) for id in found.attractors]
    return {name: found.attractors[_parsed(text, model).holds(q)].tolist() for name, text in conditions.items()}


def names_of(conditions: Mapping[str, str], model: Model, found: Portrait) -> dict[int, str]:
    """Each attractor that has a name, with the first whose condition it meets."""
    return {id: name for name, ids in reversed(_members(conditions, model, found).items()) for id in ids}


def naming_remarks(conditions: Mapping[str, str], model: Model, found: Portrait) -> list[Diagnostic]:
    members = _members(conditions, model, found)
    said = [NAMES_NOTHING(name=name) for name, ids in members.items() if not ids]
    for id in found.attractors.tolist():
        if len(names := tuple(f"“{name}”" for name, ids in members.items() if id in ids)) > 1:
            said.append(NAMED_TWICE(id=id, names=names))
    return said


def _described(model: Model, found: Portrait, id: int) -> str:
    q = np.atleast_2d(found[id].q)[0]
    return f"state {id} ({listing((f'{name} = {x:.4g}' for name, x in zip(model.species, q, strict=True)), 4)})"


def basins_of(wanted: Settings, model: Model, found: Portrait) -> tuple[Portrait | None, list[Diagnostic]]:
    """The portrait among whose basins a time course is shared out, if it is, and a remark on them."""
    if not needs_basins(wanted, model) or len(found.attractors) < 2:
        return None, []
    states = tuple(_described(model, found, id) for id in found.attractors.tolist())
    return found, [BASINS(states=states, frozen="" if model.is_steady else f",{_FROZEN}")]


def start_of(wanted: Settings, model: Model, found: Portrait) -> tuple[Array | None, list[Diagnostic]]:
    """The q at time 0, or None for the initial values, and a remark on it. A cycle starts at its first point.

    Raises:
        InputError: If the portrait has no such state, or several.
    """
    if (start := wanted["start"]) is None:
        return None, []
    frozen, described = "" if model.is_steady else _FROZEN, partial(_described, model, found)
    if start in wanted["state"]:
        ids = _members({start: wanted["state"][start]}, model, found)[start]
        cause = f"{len(ids) or 'no'} stable states{frozen} meet {wanted['state'][start]}, the condition of '{start}'"
    else:
        ids, cause = [id for id in [int(start)] if id < len(found.states)], f"there is no state {start}{frozen}"
    if len(ids) != 1:
        known = listing(map(described, ids or found.attractors.tolist()))
        raise InputError(f"start: {cause}. " + (f"Choose among {known}" if known else "No stable state was found"))
    return np.atleast_2d(found[ids[0]].q)[0], [STARTS_AT(state=described(ids[0]), frozen=frozen)]
