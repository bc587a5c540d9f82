"""An earlier escape as the first guess of a later one, at nearby parameters or with a nearby end."""

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape


def carried_over(problem: Problem, guess: Escape) -> tuple[Array, Array] | None:
    """t and x of the earlier path, stretched to join the new ends. None if it is of no use there."""
    if len(guess.t) < 4 or guess.q.shape[1] != len(problem.system.offset) or not 0 < guess.action < np.inf:
        return None
    x = problem.system.coordinates(guess.q)
    old, new = x[[0, -1]], np.array([problem.start, problem.end])
    if ((old > 0) != (new > 0)).any():
        return None
    shift = np.log(np.divide(new, old, out=np.ones_like(new), where=new > 0))
    share = (guess.nep / guess.action)[:, None]
    return guess.t, x * np.exp(shift[0] + share * (shift[1] - shift[0]))
