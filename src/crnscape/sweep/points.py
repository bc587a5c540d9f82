"""Branches of fixed points, as problems for continuation."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.classify import classify, jacobian
from crnscape.dynamics.states import Stability
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.sweep.continuation import AT_EDGE, LOST, Node, Problem, angle, corrected
from crnscape.sweep.stations import Space

FOLD, HOPF, BRANCHING = "fold", "Hopf point", "branch point"
_TINY = 1e-300


def step_cost(species: int) -> float:
    """The operations of a step. The first term stands for the Python around them."""
    return 3e6 + 60 * species**3


class Steady(Problem):
    """A curve of fixed points. After the parameters, y has the logarithm of the amount of each `group` of species.

    A species in no group is absent, and stays exactly so.
    """

    def __init__(self, space: Space, s: Sequence[float], q: Array, groups: Array | None = None) -> None:
        self.space, self.seed, self.present = space, q, q > 0
        self.groups = np.eye(len(q))[:, self.present] if groups is None else groups  # (species, groups)
        self.first = np.r_[s, np.log(q @ self.groups / self.groups.sum(axis=0))]
        self.cost = step_cost(len(q))
        self._sizes = self._rows = np.zeros(0)
        self._model: Model | None = None  # for which the rows were combined

    @abstractmethod
    def described(self, node: Node, before: Node | None) -> Node:
        """The node with its tests and its stability."""

    def amounts(self, y: Array) -> Array:
        return np.exp(y[..., self.parameters :]) @ self.groups.T

    def system(self, y: Array) -> System:
        return self.space.system(self.space.model(y[: self.parameters]), self.seed)

    def equations(self, y: Array, rows: Array, before: Node | None) -> tuple[Array, Array]:
        """Those of `Balance`, whose `rows` keep slow reactions from being lost beside fast ones."""
        s, q = y[: self.parameters], self.amounts(y)
        model = self.space.model(s)

        def terms(model: Model) -> Array:
            if not self._has_same_jumps(model):
                raise np.linalg.LinAlgError("a law is split into other jumps here")
            return np.where(used, np.concatenate([model.rates(q), (q - model.initial) * model.sizes]), 0.0)

        used = rows.any(axis=0)
        here, amounts = terms(model), q * model.sizes
        by_amount = np.concatenate([np.where(self.present, model.rates_by_species(q) * q, 0.0), np.diag(amounts)])
        by_parameter = [
            (terms(other) - here) / step for other, step in map(partial(self.space.beside, s), range(len(s)))
        ]
        size = np.abs(rows) @ (np.abs(here) + np.abs(by_amount).sum(axis=1))
        scaled = rows / np.where(size > 0, size, np.inf)[:, None]
        return scaled @ here, scaled @ np.column_stack([*by_parameter, by_amount @ self.groups])

    def _has_same_jumps(self, model: Model) -> bool:
        old = self._model
        return old is not None and (model.jumps is old.jumps or np.array_equal(model.stoichiometry, old.stoichiometry))

    def solved(self, y: Array, normal: Array, before: Node | None) -> Node | None:
        model, q = self.space.model(y[: self.parameters]), self.amounts(y)
        if model.period or len(model.species) != len(q):
            return None
        # The best rows change only as the rates pass one another, by orders of magnitude.
        sizes = np.log(np.abs(np.append(model.rates(q), q)) + _TINY)
        if not self._has_same_jumps(model) or np.abs(sizes - self._sizes).max() > 1:
            self._model = model
            self._sizes, self._rows = sizes, Balance(self.system(y)).linearise(q[None]).rows[0, :, :-1]
            self._rows[:, len(model.jumps) :] /= model.sizes
        found = corrected(partial(self.equations, rows=self._rows, before=before), y, normal)
        if (
            found is None
            or model.bounds
            and not self.space.model(found[0][: self.parameters]).admits(self.amounts(found[0]))
        ):
            return None
        return Node(*found, np.zeros(0))

    def step(self, node: Node, length: float, pinned: int | None = None) -> Node | None:
        predicted = node.y + length * node.tangent
        normal = node.tangent if pinned is None else np.eye(len(predicted))[pinned] * np.sign(node.tangent[pinned])
        if (found := self.solved(predicted, normal, node)) is None:
            return None
        chord = found.y - node.y
        if np.linalg.norm(chord) > 10 * length:
            return None
        bend = max(angle(node.tangent, found.tangent), angle(node.tangent, chord))
        return self.described(replace(found, arc=node.arc + float(np.linalg.norm(chord)), bend=bend), node)

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        ending, last = super().ending(nodes, is_stuck), nodes[-1]
        if ending == LOST and not self.space.generic.admits(self.amounts(last.y + 1e-4 * last.tangent)):
            return ""
        return ending


class PointBranch(Steady):
    """Along one parameter. The tests are the parameter's speed, and the real part of each eigenvalue."""

    def start(self, sign: int) -> Node | None:
        found = self.solved(self.first, sign * np.eye(len(self.first))[0], None)
        return found and self.described(found, None)

    def described(self, node: Node, before: Node | None) -> Node:
        system, q = self.system(node.y), self.amounts(node.y)
        rates = np.sort(np.linalg.eigvals(jacobian(system, q)).astype(complex))[::-1]
        sizes, fastest = np.abs(rates.real) + _TINY, np.abs(rates).max(initial=0.0)
        is_clear = sizes > 1e-13 * fastest  # it is not all along a branch of centres
        if sizes.min(initial=1.0) < 1e-9 * fastest:  # in a stiff model, the slow ones may yet be known
            (point,) = classify(system, q[None])
            rates, sizes = point.eigenvalues, np.abs(point.eigenvalues.real) + _TINY
            is_clear |= point.kind != Stability.NONHYPERBOLIC
        sizes, count = np.where(is_clear, sizes, _TINY), int((is_clear & (rates.real > 0)).sum())
        tests = np.r_[node.tangent[0], np.where(np.arange(len(rates)) < count, sizes, -sizes)]
        if before is not None and len(tests) != len(before.tests):
            raise np.linalg.LinAlgError("the dimension has changed")
        return replace(
            node, tests=tests, unstable_directions=count, is_stable=bool(is_clear.all()) and not count, state=rates
        )

    def event(self, node: Node, before: Node, after: Node) -> Node:
        turns = (before.tests[0] > 0) != (after.tests[0] > 0)
        if before.unstable_directions == after.unstable_directions:
            return replace(node, event=BRANCHING, turns=turns)
        rate = after.state[node.unstable_directions]
        if abs(rate.imag) > 10 * abs(rate.real) and not turns:
            return replace(node, event=HOPF)
        is_at_end = abs(after.y[0] - 0.5) > 0.5 - AT_EDGE and abs(node.tangent[0]) < 1e-3
        return replace(node, event=FOLD, turns=True) if turns or is_at_end else replace(node, event=BRANCHING)


class PointLink(PointBranch):
    """Only as far as the parameter goes one way, in long steps, and with no regard to stability."""

    bend, stride, reach, finest = 0.4, 1.0, 1.0, 0.05

    def described(self, node: Node, before: Node | None) -> Node:
        return replace(node, tests=node.tangent[:1])

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        return FOLD if nodes[-1].turns else super().ending(nodes, is_stuck)
