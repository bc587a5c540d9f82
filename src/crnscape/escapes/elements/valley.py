"""Newton's method with leaps, for a descent that creeps.

The action often has a long valley that is narrow, curved and all but flat: when a spiral leaves its last turn, or how
long a path lingers on a slow manifold. A step that must lower the action covers a hundredth of it. But from far up the
wall, Newton's method is back at the bottom in a few steps. So the way of the last steps is repeated in one leap,
however much that raises the action, and the leap is kept if the steps after it end lower.
"""

from dataclasses import replace

from crnscape.arrays import Array
from crnscape.escapes.elements.mesh import Mesh
from crnscape.escapes.elements.newton import MAX_SPAN, Minimum, Newton

FEW_STEPS = 5  # a descent of no more than this is not creeping
FIRST_STEPS, STRIDE = 12, 7  # the steps before the first leap, and after each
REACHES = 2.0, 0.5, 0.0  # of a leap, over the way that was last made. After one fails, the next is tried.
# The most that a leap changes a log-duration by. Near a fixed point those drift freely, and leaps would compound it.
STRETCH = 0.15
NEGLIGIBLE = 100  # times the accuracy: an action that a leap need not move
STRICTER = 0.03  # on the accuracy, as what a step in such a valley promises is far less than what is left


def along_valley(newton: Newton, mesh: Mesh, warm: Array | None, accuracy: float, floor: float, steps: int) -> Minimum:
    """As `Newton.descend`. A descent that creeps goes on until neither leaps nor steps gain the `accuracy`."""
    here = newton.descend(mesh, warm, accuracy, floor, min(steps, FIRST_STEPS))
    actions, way, reaches = here.actions, 0 * mesh.z, list(REACHES[-1:])
    while reaches and FEW_STEPS < len(actions) < steps and newton.budget.work > 0 and here.widest <= MAX_SPAN:
        leap, start = _tamed(reaches.pop(0) * way, here, NEGLIGIBLE * accuracy * here.action), here
        there = newton.descend(replace(here.mesh, z=here.mesh.z + leap), here.p, STRICTER * accuracy, floor, STRIDE)
        actions = actions + [min(action, here.action) for action in there.actions]
        if there.action < here.action:
            here = there
            if start.action - here.action > accuracy * here.action:
                way, reaches = here.mesh.z - start.mesh.z, list(REACHES)
    return replace(here, actions=actions)


def _tamed(leap: Array, here: Minimum, negligible: float) -> Array:
    """The last elements, where they cost next to nothing, have wandered at random. They only ride along."""
    mesh, d = here.mesh, here.mesh.d
    rows = leap[:-d].reshape(mesh.elements, -1)
    rows[:, d] = rows[:, d].clip(-STRETCH, STRETCH)
    left = here.terms[::-1, 0].cumsum()[::-1][:: mesh.degree + 2]  # from each element on
    if leap[-d:].any() and (first := int((left > negligible).sum())) < mesh.elements:  # the end is not held
        leap[-d:] = rows[first:, :d] = rows[first, :d] * (leap[-d:] != 0)
        rows[first:, d:] = 0
    return leap
