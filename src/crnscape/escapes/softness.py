"""A penalty continuation, for paths that Newton's method is slow to find (Nocedal and Wright, 2006, section 17.1).

A species that is abundant beside the action has all but no noise, and must follow its rate equation as it would a
constraint. The action then has a narrow, curved valley, along which a descent crawls. On a soft mesh such a species may
slip, at a price, which widens the valley and lets a coarse mesh do. The price is raised in stages, until nothing slips.
"""

from math import inf
from typing import NamedTuple

from crnscape.escapes.newton import Minimum

# Shares of the action that are paid for slips. The values are empirical, and decide only how the work is spent.
MOST_SLIPS = 0.05  # with more, a path would slip where it should climb
FEW_SLIPS = 1e-3  # from here on the path hardly changes, and the stages are longer
NO_SLIPS = 1e-7  # and here the continuation ends
# To solve a stage far more accurately than it slips would only move elements to where they slip most.
SLIPS_PER_ACCURACY, IDLE = 30, 0.2
MANY_ELEMENTS = 1000  # a path that needs more has grown into a spiral, and is finished as one


class Softness(NamedTuple):
    """A stage of the continuation. The default is the first."""

    weight: float = 3.0  # an e-fold of slip, spread over all elements, costs the action over twice this. 0 at the end.
    accuracy: float = 1e-3  # relative, of the descent

    def __bool__(self) -> bool:
        return self.weight > 0

    def of_element(self, action: float, elements: int) -> float:
        """The kernel's softness."""
        return self.weight / (action * elements)

    def after(self, reached: Minimum) -> "Softness":
        """The same stage while the descent is under way, and then the next."""
        share = reached.slips / reached.action
        weight = self.weight
        if share > MOST_SLIPS:  # the action may have fallen by slipping, which must not soften the mesh further
            weight *= max(MOST_SLIPS / share * reached.action / reached.actions[0], 0.01)
        if share < FEW_SLIPS and reached.mesh.elements > MANY_ELEMENTS:
            return Softness(0.0, self.accuracy)
        is_idle = reached.decrement < inf and reached.late_gain < IDLE * reached.slips
        if not is_idle and not reached.decrement < 1.01 * self.accuracy * reached.action:
            return Softness(weight, self.accuracy)
        if is_idle or self.accuracy <= NO_SLIPS or share > min(3 * FEW_SLIPS, SLIPS_PER_ACCURACY * self.accuracy):
            fall = 0.1 if share > FEW_SLIPS else 0.03
            weight *= fall if share * fall > NO_SLIPS else 0
        return Softness(weight, max(self.accuracy / 10, NO_SLIPS))
