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

PATIENCE = 16  # steps before a descent counts as creeping
STRIDE = 7  # steps between leaps
REACH = 2.0  # of a leap, over the way since the last one


def along_valley(newton: Newton, mesh: Mesh, warm: Array | None, accuracy: float, floor: float, steps: int) -> Minimum:
    """As `Newton.descend`."""
    here = newton.descend(mesh, warm, accuracy, floor, min(steps, PATIENCE))
    actions, creeping, before = here.actions, len(here.actions) == PATIENCE, None
    reach = REACH
    while creeping and len(actions) < steps and newton.budget.work > 0 and here.widest <= MAX_SPAN:
        z = here.mesh.z if before is None else here.mesh.z + reach * (here.mesh.z - before.mesh.z)
        there = newton.descend(replace(here.mesh, z=z), here.p, accuracy, floor, STRIDE)
        actions += [min(action, here.action) for action in there.actions]
        if there.action < here.action:
            before, here, creeping = here, there, len(there.actions) == STRIDE
        else:
            before, creeping = None, before is not None
    return replace(here, actions=actions)
