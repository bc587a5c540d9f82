"""Species that act on nothing that switches or dies out. Held fixed, they leave the law of all the others as it is."""

from dataclasses import replace

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.model.model import Jump, Model
from crnscape.model.structure import closure
from crnscape.stochastic.process import JumpProcess

_SAME = 1e-4  # the relative difference below which two states hold the same amount
_STEPS, _LONG_STEP = 30, 1e9  # of the implicit Euler method, in units of the quickest relaxation


def influences(process: JumpProcess) -> Mask:
    """(species, species): whether the first acts on the second, directly or not, or is the same."""
    return closure(process.reads.T @ (process.changes != 0))


def switches(acts_on: Mask, states: Array) -> Mask:
    """(species,): those in which two of the `states` differ, although all that is upstream of their loop agrees."""
    scale = np.abs(states).max(axis=0, initial=0.0)
    found = np.zeros(len(acts_on), dtype=bool)
    upstream = acts_on & ~acts_on.T
    for k, state in enumerate(states):
        differs = np.abs(states[:k] - state) > _SAME * np.maximum(states[:k], state) + _SAME**3 * scale
        found |= (differs & ~(differs @ upstream)).any(axis=0)
    return found


def holding(model: Model, reporters: Mask) -> Model:
    """The model with the same species and rates, in which no jump changes the reporters."""
    names = [name for name, is_held in zip(model.species, reporters, strict=True) if is_held]

    def held(jump: Jump) -> Jump:
        others = {name: count for name, count in jump.products.items() if name not in names}
        return replace(jump, products=others | {name: jump.reactants[name] for name in names if name in jump.reactants})

    return replace(model, jumps=tuple(map(held, model.jumps))) if names else model


def balanced(model: Model, changes: Array, reporters: Mask, samples: Array, guess: Array) -> Array:
    """(reporters,): the amounts at which their drift vanishes, on average over `samples` of the other species.

    That is their exact mean if their rates are linear in them. `changes` is (jumps, reporters). NaN if there is none.
    """
    samples, amounts = samples.copy(), guess
    for _ in range(_STEPS):
        samples[:, reporters] = amounts
        drift = model.rates(samples).mean(axis=0) @ changes
        jacobian = changes.T @ model.rates_by_species(samples).mean(axis=0)[:, reporters]
        if not (np.isfinite(jacobian).all() and jacobian.any()):
            break
        step = np.linalg.solve(np.abs(jacobian).max() / _LONG_STEP * np.eye(len(drift)) - jacobian, drift)
        amounts = np.maximum(amounts + step, 0.0)
        if np.abs(step).max() <= _SAME * (amounts + guess).max():
            return amounts
    return np.full(len(guess), np.nan)
