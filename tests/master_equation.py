"""The chemical master equation, solved directly: the exact answers that the asymptotics and the simulation must meet.

Models are given here again, as propensities in molecule numbers, so that nothing is shared with the code under test.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import logsumexp


def schlogl(n, volume, k0=6.0, pace=1.0):
    """The birth and death propensities of a Schlögl compartment."""
    birth = k0 * volume + 6 * n * (n - 1) / volume
    return pace * birth, pace * (11 * n + n * (n - 1) * (n - 2) / volume**2)


def chain_log_probability(birth, death):
    """The stationary law of a birth-death chain."""
    weight = np.append(0.0, np.cumsum(np.log(birth[:-1] / death[1:])))
    return weight - logsumexp(weight)


def chain_log_time(birth, death, start, end):
    """The mean time of its first passage from one state to another."""
    weight = chain_log_probability(birth, death)
    if start < end:
        return logsumexp((np.logaddexp.accumulate(weight) - weight - np.log(birth))[start:end])
    above = np.logaddexp.accumulate(weight[::-1])[::-1]
    return logsumexp((above - weight)[end + 1 : start + 1] - np.log(death[end + 1 : start + 1]))


class MasterEquation:
    """On the states of a box where `keep` holds. `jumps(*n)` lists (change, propensity). None leaves those states."""

    def __init__(self, jumps, shape, keep=None):
        self.shape = tuple(int(size) for size in shape)
        box = np.indices(self.shape).reshape(len(shape), -1)
        self.n = box if keep is None else box[:, keep(*box)]
        self.index = np.full(self.shape, -1)
        self.index[tuple(self.n)] = np.arange(self.n.shape[1])
        rates = sparse.csr_array((self.n.shape[1],) * 2)
        for change, propensity in jumps(*self.n.astype(float)):
            after = self.n + np.array(change)[:, None]
            source = np.flatnonzero(((after >= 0) & (after < np.array(self.shape)[:, None])).all(axis=0))
            target = self.index[tuple(after[:, source])]
            source, target = source[target >= 0], target[target >= 0]
            values = np.broadcast_to(propensity, self.n.shape[1])[source]
            rates += sparse.csr_array((values, (source, target)), shape=rates.shape)
        self.rates, self.generator = rates, (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()

    def state(self, n):
        return self.index[tuple(np.rint(n).astype(int))]

    def _solve(self, without, right, trans="N"):
        """−generator·x = right, on all states but those `without`, where x is zero."""
        rest = np.setdiff1d(np.arange(self.n.shape[1]), without)
        x = np.zeros(self.n.shape[1])
        factors = splu(-self.generator[rest][:, rest].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        x[rest] = factors.solve(np.broadcast_to(right, x.shape)[rest], trans)
        return x

    def stationary(self, likely):
        """Each state's probability. Small ones keep their digits if `likely` is in the deepest basin."""
        weight = self._solve([likely], self.rates[[likely]].toarray()[0], "T")
        weight[likely] = 1.0
        return weight / weight.sum()

    def mean_times(self, targets):
        """From each state, the mean time to the first of the targets."""
        return self._solve(targets, 1.0)

    def rare_rate(self, likely, targets):
        """The rate of reaching the targets from the basin of the state `likely`. It keeps its digits if it is small."""
        weight = self._solve([likely, *targets], self.rates[[likely]].toarray()[0], "T")
        weight[likely] = 1.0
        return weight @ self.rates[:, targets].sum(axis=1) / weight.sum()

    def committor(self, a, b):
        """From each state, the probability of reaching b before a."""
        chance = self._solve([a, b], self.rates[:, [b]].toarray()[:, 0])
        chance[b] = 1.0
        return chance

    def on_box(self, values):
        return np.where(self.index >= 0, values[self.index], 0.0)


def toggle(volume):
    def jumps(u, v):
        make_u, make_v = 4 * volume / (1 + (v / volume) ** 2), 3.5 * volume / (1 + (u / volume) ** 2)
        return [((1, 0), make_u), ((-1, 0), u), ((0, 1), make_v), ((0, -1), v)]

    margin = 10 * np.sqrt(volume)
    shape = (3.8 * volume + margin, 3 * volume + margin)
    return MasterEquation(jumps, shape, lambda u, v: u + v < 4 * volume + 1.2 * margin)


def two_schlogl(volume, d=0.15):
    def jumps(a, b):
        (up_a, down_a), (up_b, down_b) = schlogl(a, volume), schlogl(b, volume)
        return [
            ((1, 0), up_a),
            ((-1, 0), down_a),
            ((0, 1), up_b),
            ((0, -1), down_b),
            ((-1, 1), d * a),
            ((1, -1), d * b),
        ]

    return MasterEquation(jumps, [3 * volume + 25 * np.sqrt(volume)] * 2)
