"""Sweeps of models that tests build, without the tables of each value."""

from itertools import product

from crnscape.network.columns import frame
from crnscape.network.solve import Method
from crnscape.sweep.diagram import Station, follow

LOW, HIGH, COEXISTENCE = 6 - 2 / 27**0.5, 6 + 2 / 27**0.5, 6.1026787430  # of 1-Schlögl, in k0
BRUSSELATOR = "a = 1 | b = 1 | 0 --a--> X | 2X + Y --1--> 3X | X --b--> Y | X --1--> 0"
SELKOV = "a = 0.1 | b = 1 | 0 --b--> Y | Y --a--> X | 2X + Y --1--> 3X | X --1--> 0"
TOGGLE = "a = 4 | c = 4 | n = 2 | => u; a/(1 + v^n) | u => ; u | => v; {}/(1 + u^n) | v => ; v | u = 1 | v = 1"


def stations(build, rows):
    return [Station.of(row, Method().solve(build(row))) for row in rows]


def grid(axes):
    return [dict(zip(axes, map(float, values), strict=True)) for values in product(*axes.values())]


def followed(build, /, **axes):
    return follow(stations(build, grid(axes)), build, Method(), list(axes))


def table(name, build, /, **axes):
    """Of a sweep that leaves no doubt."""
    diagram = followed(build, **axes)
    rows = frame(diagram.tables[name])
    assert not diagram.diagnostics and not rows.caveat.any()
    return rows
