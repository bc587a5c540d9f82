"""What to distrust about a network, in sentences for Python's warnings, the summary, the report and the exit status."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crnscape.escapes.result import Status
from crnscape.fixed_points.result import Pair
from crnscape.network.potential import ABSORBING, SEPARATE, potential
from crnscape.network.rates import LEAST_EXPONENT
from crnscape.network.routes import EXTINCTION, FORK, INCOMPLETE, UNCHARTED, Routes
from crnscape.network.solved import Solved

_SHOWN = 4  # examples in one sentence
_STRAY = {
    "cycle": "ends on a cycle, an attractor that is not a point",
    "unbounded": "grows without bound",
    "unresolved": "reaches no fixed point",
}


class Doubt(NamedTuple):
    text: str
    serious: bool = False  # part of the result is missing or unverified, and `crnscape run` exits with status 3
    leading: bool = False  # it changes what the whole answer means, so the summary opens with it


def doubts(solved: Solved, volumes: Sequence[float] = ()) -> list[Doubt]:
    """All that limits the results, the serious first. Doubts about how the file was read are in `model.warnings`."""
    routes = Routes.of(solved)
    found = [*_points(solved), *_branches(solved), *_escapes(solved), *_network(routes), *_rates(routes, volumes)]
    return sorted(found, key=lambda doubt: not doubt.serious)


def _points(solved: Solved) -> Iterator[Doubt]:
    found = solved.fixed_points
    if found.lost_paths:
        yield Doubt(f"Homotopy lost {found.lost_paths} of its paths, so fixed points may be missing.", serious=True)
    elif not found.complete and not found.warnings:  # the warnings give the reason
        yield Doubt(f"{INCOMPLETE.capitalize()}.")
    yield from map(Doubt, found.warnings)
    if flat := [point.id for point in found.points if point.kind == "nonhyperbolic"]:
        yield Doubt(f"Not hyperbolic, and so given no escapes: fixed point {_listed(flat)}.")
    elif not len(solved.attractors):
        yield Doubt("There is no stable fixed point, and so no escape: the model may oscillate or grow without bound.")


def _branches(solved: Solved) -> Iterator[Doubt]:
    paired = {pair.saddle for pair in solved.pairs}
    for outcome, meaning in _STRAY.items():
        if saddles := sorted({branch.saddle for branch in solved.relaxations if branch.outcome == outcome}):
            text = f"A branch from saddle {_listed(saddles)} {meaning}. No way back from there is counted."
            yield Doubt(text, serious=not paired.isdisjoint(saddles))


def _escapes(solved: Solved) -> Iterator[Doubt]:
    for status, verb in ((Status.FAILED, "failed"), (Status.UNCONVERGED, "did not converge")):
        bad = [(pair, e) for pair, e in zip(solved.pairs, solved.escapes, strict=True) if e.status is status]
        if bad:
            examples = _listed([_name(pair) + (escape.caveat and f" ({escape.caveat})") for pair, escape in bad])
            yield Doubt(f"{len(bad)} of {len(solved.pairs)} escapes {verb}: {examples}.", serious=True)
        if others := [_name(pair) for pair, escape in solved.extinctions if escape.status is status]:
            yield Doubt(f"In the table of extinctions, the path {_listed(others)} {verb}.")


def _network(routes: Routes) -> Iterator[Doubt]:
    _, caveats = potential(routes)

    def having(caveat: str) -> list[int]:
        return [point for point, text in zip(routes.ids.tolist(), caveats, strict=True) if caveat in text]

    if having(SEPARATE):
        yield Doubt(f"{SEPARATE.capitalize()}.")
    if absorbing := having(ABSORBING):
        yield Doubt(
            f"State {_listed(absorbing)} is {ABSORBING}, and the NEP of the states that lead to it is infinite."
        )
    if EXTINCTION in routes.flags:
        states = _listed(routes.ids[routes.flags[EXTINCTION]].tolist())
        yield Doubt(f"State {states} can die out, so NEPs, mean times and occupancies are conditional on survival.")
    if routes.uncharted.any():
        yield Doubt(f"From state {_listed(routes.ids[routes.uncharted].tolist())}, {UNCHARTED}.")
    if FORK in routes.flags:
        yield Doubt(f"From state {_listed(routes.ids[routes.flags[FORK]].tolist())}, {FORK}.")


def _rates(routes: Routes, volumes: Sequence[float]) -> Iterator[Doubt]:
    escapes = {link.escape for link in routes.links if np.isfinite(link.escape.action)}
    if not escapes or not len(volumes):
        return
    if missing := sum(not escape.prefactor > 0 for escape in escapes):
        yield Doubt(
            f"No prefactor is known for {missing} of the {len(escapes)} escapes behind the rates. It is taken as 1, "
            "so what depends on it is known in its exponent only."
        )
    least = min(escape.action for escape in escapes)
    if small := [f"{volume:g}" for volume in sorted(set(volumes)) if volume * least < LEAST_EXPONENT]:
        yield Doubt(
            f"At V = {_listed(small)} the rates are rough: they are asymptotic, and V·action is below "
            f"{LEAST_EXPONENT:g} for the least barrier."
        )


def _name(pair: Pair) -> str:
    return f"from {pair.stable} to saddle {pair.saddle}"


def _listed(items: Sequence[object]) -> str:
    more = f" and {len(items) - _SHOWN} more" if len(items) > _SHOWN else ""
    return ", ".join(map(str, items[:_SHOWN])) + more
