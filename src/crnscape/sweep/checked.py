"""Handing on to the other values of a sweep the routes that the check has found at some."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from crnscape.escapes.options import EscapeOptions
from crnscape.network.carry import spread
from crnscape.network.solved import Solved

if TYPE_CHECKING:
    from crnscape.stochastic.check.job import Checked


def after_checks(
    network: Callable[[int], Solved],
    checks: Mapping[int, "Checked"],
    neighbours: Sequence[Sequence[int]],
    options: EscapeOptions,
) -> dict[int, Solved]:
    """The networks that a check has changed, be it their own or another's, by index."""
    own = {index: check.network(network(index)) for index, check in checks.items() if check.escapes}
    sources = [index for index, check in checks.items() if check.improved]
    return own | spread(lambda index: own.get(index) or network(index), neighbours, sources, options)


def without_escapes(checks: Sequence["Checked"]) -> list["Checked"]:
    """For a network from `after_checks`, which has theirs already."""
    return [replace(check, escapes=[]) for check in checks]
