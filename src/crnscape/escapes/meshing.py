"""The mesh's policy: a first mesh along a route, and which elements to divide or to join. See kernel/meshing.c."""

from collections.abc import Callable
from functools import partial

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Mask
from crnscape.escapes.candidate import Route
from crnscape.escapes.ends import RestingPoint
from crnscape.escapes.mesh import DEGREE, Chart, Mesh, basis_of
from crnscape.escapes.newton import MAX_SPAN, Minimum
from crnscape.escapes.problem import Problem

_divide_mesh, _lay_mesh = kernel.function("divide_mesh"), kernel.function("lay_mesh")

FIRST_CAPACITY = 100  # elements: enough for most first meshes
MOST_PIECES = 3  # that an element is cut into in one round


def first_mesh(problem: Problem, t: Array, x: Array) -> Mesh:
    """A mesh along the route x(t), with what each end adds to it."""
    first, last = problem.first, problem.last
    t, x = last.approached(Route(t, x))
    chart, d = problem.chart, len(first.inner)
    if not x.min() > 0:  # a curve need be positive only at the middles of its segments
        x = np.where(x > 0, x, np.where(x > 0, x, first.inner).min(axis=0))
    u = np.ascontiguousarray(chart.u(x))
    u[0], u[-1] = chart.u(first.inner), np.where(last.condition.free, u[-1], chart.u(last.inner))
    t, fading = np.ascontiguousarray(t, dtype=float), last.condition.fading.astype(np.int32)
    resting = [end for end in (first, last) if isinstance(end, RestingPoint)]
    modes = np.concatenate([np.empty((0, 2)), *(end.oscillations for end in resting)])
    lay = partial(_lay_mesh, d, len(t), t, u, fading, first in resting, last in resting, len(modes), modes)
    mesh = _written(chart, lay, FIRST_CAPACITY)
    for end in resting:
        mesh = end.rested(mesh)
    return mesh


def divide(mesh: Mesh, pieces: Array | int = 1) -> Mesh:
    """Each element in this many equal pieces, and cut again wherever it is much longer than a neighbour."""
    counts = np.full(mesh.elements, pieces, dtype=np.int32)
    write = partial(_divide_mesh, mesh.d, mesh.degree, mesh.elements, mesh.z, counts)
    return _written(mesh.chart, write, 3 * mesh.elements)


def equidistributed(fine: Minimum, error: float) -> Mesh:
    """Divided so that no element has more than an equal share of this error, by what the richer degree gained in it."""
    # An element's error falls as its duration to the power 2·DEGREE + 1. The lower power here allows for the sum over
    # its pieces, and for the smaller share that each is left with.
    excess = fine.first_gains * (fine.mesh.elements / error)
    return divide(fine.mesh, np.fmin(np.ceil(excess ** (1 / (2 * DEGREE - 1))), MOST_PIECES))


def narrowed(minimum: Minimum, max_span: float = MAX_SPAN) -> Mesh:
    """With the elements divided that span too much, or nearly so."""
    wide = minimum.spans / max_span
    return divide(minimum.mesh, np.where(wide > 0.7, np.ceil(1.5 * wide).clip(1, MOST_PIECES + 1), 1))


def coarsened(minimum: Minimum, evaluate: Callable[[Mesh], Minimum], allowance: float, first: int) -> Mesh:
    """With the elements joined in pairs, from the `first` on, where that adds less than `allowance` to the action."""
    mesh, basis = minimum.mesh, minimum.mesh.basis
    left = np.arange(first, mesh.elements - 1, 2)
    both = mesh.durations[left] + mesh.durations[left + 1]
    joint = (mesh.durations[left] / both)[:, None]
    is_late = basis.knots > joint
    s = np.where(is_late, (basis.knots - joint) / (1 - joint), basis.knots / joint)
    fitted = basis.from_knots @ np.einsum("ekb,ekbi->eki", basis.at(s), mesh.coefficients[left[:, None] + is_late])

    def joined(pairs: Mask | slice) -> Mesh:
        coefficients, durations, gone = mesh.coefficients.copy(), mesh.durations.copy(), left[pairs] + 1
        coefficients[gone - 1], durations[gone - 1] = fitted[pairs], both[pairs]
        return Mesh.of(mesh.chart, np.delete(coefficients, gone, axis=0), np.delete(durations, gone))

    trial, places = evaluate(joined(slice(None))), first + np.arange(len(left))
    if not trial.action < np.inf:
        return mesh
    before, after = (one.terms[:, 0].reshape(one.mesh.elements, -1).sum(axis=1) for one in (minimum, trial))
    return joined((after[places] - before[left] - before[left + 1] < allowance) & (trial.spans[places] < MAX_SPAN))


def _written(chart: Chart, write: Callable[..., int], capacity: int) -> Mesh:
    """The mesh that the kernel writes, given a rule and room for some elements. It says how many it needs."""
    d = len(chart.origin)
    z = np.empty(capacity * (DEGREE * d + 1) + d)
    elements = write(basis_of(DEGREE).rule, capacity, z)
    if not elements:
        raise ArithmeticError("the route takes no time")
    if elements > capacity:
        return _written(chart, write, elements)
    return Mesh(chart, DEGREE, z[: elements * (DEGREE * d + 1) + d])
