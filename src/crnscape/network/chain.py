"""A Markov chain between attractors, solved in logarithms and without subtraction.

This is GTH elimination (Grassmann, Taksar and Heyman, 1985). With `np.logaddexp` as the addition it gives probabilities
and times at one volume. With `np.maximum`, in the max-plus semiring, it gives their exponents as the volume grows, and
the stationary weights are then those of Freidlin and Wentzell's tree formula.

Rates come as an array (n, n + 1) of logarithms, whose last column is the rate of being lost from the chain.
"""

from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.model.structure import closure, components

NEVER = -np.inf  # the logarithm of zero
_LOST, _TRAPPED = -2, -1  # the last two columns of the working arrays


@dataclass(frozen=True, eq=False)
class Passages:
    """What becomes of a trajectory from a until it first arrives at b, or returns if a = b: logarithms, at [a, b]."""

    exit_rate: Array  # (n,): 0 stands in for an absorbing state, which is given a jump onto itself
    arrives: Array  # the probability
    time: Array  # the mean of the time taken, counting zero for trajectories that do not arrive
    lost: Array  # the probability of being lost first
    trapped: Array  # the probability of ending among states from which neither is possible

    @classmethod
    def of(cls, log_rates: Array, add: np.ufunc = np.logaddexp) -> "Passages":
        n = len(log_rates)
        exit_rate, p, m = _first_jump(log_rates, add)
        result = cls(exit_rate, *np.empty((4, n, n)))
        # Halving the targets shares the eliminations between them, so all n cost no more than a few times one.
        pending = [(np.arange(n), p, m)] if n else []
        while pending:
            states, p, m = pending.pop()
            if len(states) == 1:
                (b,) = states
                result.arrives[:, b], result.lost[:, b], result.trapped[:, b] = p.T
                result.time[:, b] = m[:, 0]
                continue
            half = len(states) // 2
            swapped = np.r_[half : len(states), :half, _LOST, _TRAPPED]
            pending.append((states[half:], *_eliminate(states[:half], p, m, add)))
            pending.append((states[:half], *_eliminate(states[half:], p[:, swapped], m[:, swapped], add)))
        return result

    @property
    def mean_time(self) -> Array:
        """The mean time from a to b among those that are not lost first. It is infinite if some never arrive."""
        return _conditional_mean(self.time, self.arrives, self.trapped)

    @property
    def occupation_times(self) -> Array:
        """The fundamental matrix: the mean time at b from a. It is left as zero at a b from which nothing is lost."""
        lost, reached = self.lost.diagonal(), self.arrives.copy()
        np.fill_diagonal(reached, 0.0)
        leaves = np.logaddexp(lost, self.trapped.diagonal())
        return np.where(lost > NEVER, -self.exit_rate - leaves, NEVER) + reached


def survival_time(log_rates: Array) -> Array:
    """(n,): the logarithm of the mean time until the trajectory is lost."""
    _, p, m = _first_jump(log_rates, np.logaddexp)
    p, m = _eliminate(np.arange(len(log_rates)), p, m, np.logaddexp)
    return _conditional_mean(m[:, _LOST], p[:, _LOST], p[:, _TRAPPED])


def beyond(joined: Mask, source: int, target: int) -> list[int]:
    """The attractors to which every chain of links from the source leads through the target."""
    reached, without = closure(joined)[source], joined.copy()
    without[:, target] = reached[target] = False
    return np.flatnonzero(reached & ~closure(without)[source]).tolist()


def counting_slips(log_rates: Array, target: int, past: list[int], on_a_line: bool = False) -> Passages | None:
    """The passages in which a jump to a state `past` the target counts as one to it, having slipped by its core.

    None if there are no such jumps, or if off a line they outnumber the others, and so are a route of their own.
    """
    before = np.delete(log_rates, [target, *past], axis=0)
    slips, arrivals = (np.logaddexp.reduce(before[:, ends], axis=None, initial=NEVER) for ends in (past, [target]))
    if slips == NEVER or slips >= arrivals and not on_a_line:
        return None
    merged = log_rates.copy()
    merged[:, target], merged[:, past] = np.logaddexp.reduce(log_rates[:, [target, *past]], axis=1), NEVER
    return Passages.of(merged)


def ending_at(log_rates: Array, ends: Mask) -> Array:
    """The same chain, but the jumps `ends` are what counts as being lost. They include the last column."""
    rates = np.where(ends, NEVER, log_rates)
    rates[:, -1] = np.logaddexp.reduce(np.where(ends, log_rates, NEVER), axis=1)
    return rates


def log_arrival_rate(log_rates: Array, source: int, columns: Mask) -> float:
    """The chance of ever getting from the source into one of the columns, over the mean time of those that do."""
    rates = np.where(columns, NEVER, log_rates)
    rates = np.insert(rates, len(rates), np.logaddexp.reduce(np.where(columns, log_rates, NEVER), axis=1), axis=1)
    passages = Passages.of(np.vstack([rates, np.full(rates.shape[1], NEVER)]))
    arrives, time = passages.arrives[source, -1], passages.time[source, -1]
    return float(2 * arrives - time) if arrives > NEVER else NEVER


def long_run(passages: Passages, add: np.ufunc, uncertainty: float) -> tuple[Array, Indices]:
    """The logarithm of each state's weight in the long run, and the label of the group whose weights add up to 1.

    A group is a closed communicating class, or else a component of the chain from all of which every trajectory is lost
    in the end. There the weights are quasi-stationary. `uncertainty` is that of the logarithms of the rates.
    """
    n = len(passages.exit_rate)
    connected = (passages.arrives > NEVER) | np.eye(n, dtype=bool)
    recurrent = (passages.lost.diagonal() == NEVER) & (passages.trapped.diagonal() == NEVER)
    weights = np.where(recurrent, -passages.exit_rate - passages.time.diagonal(), NEVER)
    piece = components(connected, "weak")
    group = np.where(recurrent, (connected & recurrent).argmax(axis=1), -1) if n else piece
    for label in set(piece) - set(piece[recurrent]):
        members = np.flatnonzero(piece == label)
        weights[members], group[members] = _surviving(passages, members, add, uncertainty), label
    for label in set(group) - {-1}:
        weights[group == label] -= add.reduce(weights[group == label])
    return weights, group


def _first_jump(log_rates: Array, add: np.ufunc) -> tuple[Array, Array, Array]:
    """The exit rates, the probability p[a, b] that the next state is b, and m[a, b] = p[a, b] · the mean wait."""
    rates = np.column_stack([log_rates, np.full(len(log_rates), NEVER)])
    absorbing = np.flatnonzero((rates == NEVER).all(axis=1))
    rates[absorbing, absorbing] = 0.0
    exit_rate = add.reduce(rates, axis=1)
    p = rates - exit_rate[:, None]
    return exit_rate, p, p - exit_rate[:, None]


def _eliminate(states: Indices, p: Array, m: Array, add: np.ufunc) -> tuple[Array, Array]:
    """Eliminates `states`, which are the leading columns. Their rows stay, as trajectories may start there."""
    for k in states:
        p_in, m_in, p, m = p[:, :1], m[:, :1], p[:, 1:], m[:, 1:]
        leaves = add.reduce(p[k])  # 1 − p[k, k], as a sum
        if leaves == NEVER:
            p = np.column_stack([p[:, :_TRAPPED], add(p[:, _TRAPPED:], p_in)])
            continue
        p_out = p[k] - leaves
        m_out = add(m[k], m_in[k] + p_out) - leaves
        p, m = add(p, p_in + p_out), add(m, add(m_in + p_out, p_in + m_out))
    return p, m


def _conditional_mean(time: Array, probability: Array, trapped: Array) -> Array:
    finite = (probability > NEVER) & (trapped == NEVER)
    return np.subtract(time, probability, out=np.full(time.shape, np.inf), where=finite)


def _surviving(passages: Passages, members: Indices, add: np.ufunc, uncertainty: float) -> Array:
    """The quasi-stationary weights: the leading left eigenvector of the fundamental matrix, by repeated squaring.

    States whose lifetimes differ by less than the uncertainty count as equal. Otherwise rounding would give all the
    weight to one of two mirror images.
    """
    green = passages.occupation_times[np.ix_(members, members)]
    at_home = green.diagonal()
    if add is np.maximum:
        return green[at_home >= at_home.max() - uncertainty].max(axis=0)
    # The power 2^k tells apart eigenvalues that differ by more than about 2^−k.
    for _ in range(int(np.clip(-np.log2(100 * uncertainty + 1e-12), 8, 30))):
        green = np.array([add.reduce(row[:, None] + green) for row in green - green.max()])
    return add.reduce(green - green.max())
