"""The models of these tests, each solved once."""

import warnings
from functools import cache

import crnscape
from crnscape.network.portrait import portrait
from tests.support import case


def model(name, **parameters):
    return crnscape.load(case(f"cycles/{name}")).at(parameters)


@cache
def states(name, **parameters):
    return portrait(model(name, **parameters))


@cache
def network(name, **parameters):
    with warnings.catch_warnings(action="ignore", category=crnscape.CrnscapeWarning):
        return crnscape.heteroclinic_network(model(name, **parameters))


def escape_with_cycle(name, **parameters):
    """The cheapest escape that begins or ends on a cycle, as (pair, escape)."""
    solved = network(name, **parameters).solved
    found = [both for both in solved.every_escape if any(map(solved.portrait.is_cycle, both[0][:2]))]
    return min(found, key=lambda both: both[1].action)
