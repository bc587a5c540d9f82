"""Events that depend on the time alone, for the master equation: stretches between them, and their transition laws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from crnscape.arrays import Array, Indices
from crnscape.model.events import NONE
from crnscape.model.tape import Op
from crnscape.model.timeline import UNDEFINED_EVENT, WHOLE, Action, EventFailure, Timeline
from crnscape.stochastic.process import JumpProcess, Unsupported

MOST_STRETCHES = 10_000
_MOST_OUTCOMES = 10_000_000  # of one event, over all the states


@dataclass(frozen=True, eq=False)
class Firing:
    """An event that changes counts."""

    timeline: Timeline
    event: int
    time: float
    variables: Array

    def law(self, counts: Indices) -> tuple[Indices, Indices, Array]:
        """For each outcome, its row in `counts` (states, species), its new counts, and its probability.

        This is `make_whole` of kernel/timeline.c. Two outcomes of a row may have the same counts.
        """
        line, q = self.timeline, counts / self.timeline.scale
        assignments = line.model.events[self.event].assignments
        targets, steps = np.array([(a.target, a.step) for a in assignments if a.target < q.shape[1]]).T
        values = line.model.evaluate(steps, q, self.time, self.variables) * line.scale[targets]
        if not np.isfinite(values).all():
            raise Unsupported(UNDEFINED_EVENT)
        rows, weights, left = np.arange(len(q)), np.ones(len(q)), counts
        for share in line.shares(self.event, q, self.time, self.variables):
            p, n = share.of_rest[rows], left[:, share.source]
            ways = np.where((p > 0) & (p < 1), n + 1, 1)
            if ways.sum() > _MOST_OUTCOMES:
                raise Unsupported(f"an event has more than {_MOST_OUTCOMES:,} outcomes")
            each = np.repeat(np.arange(len(n)), ways)
            p, n, rows, values, left = p[each], n[each], rows[each], values[each], left[each]
            k = np.where(p < 1, np.arange(len(each)) - (np.cumsum(ways) - ways)[each], n)
            log_ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
            weights = weights[each] * np.exp(log_ways + xlogy(k, p) + xlog1py(n - k, -p))
            column = targets.tolist().index(assignments[share.assignment].target)
            values[:, column] += k - share.chance[rows] * counts[rows, share.source]
            left[:, share.source] -= k
        is_whole = np.abs(values - values.round()) <= WHOLE * (1 + np.abs(values) + counts[rows][:, targets])
        values = np.where(is_whole, values.round(), values)
        # The one uniform number gives another outcome wherever it takes a running sum of fractions past a whole number.
        sums = np.cumsum(values % 1, axis=1)
        edges = np.sort(np.column_stack([np.zeros(len(rows)), -sums % 1, np.ones(len(rows))]), axis=1)
        each, piece = np.nonzero((np.diff(edges) > WHOLE) & (weights > 0)[:, None])
        low, high = edges[each, piece], edges[each, piece + 1]
        raised = np.diff(np.floor(sums[each] + (low + high)[:, None] / 2), prepend=0)
        after = counts[rows[each]]
        after[:, targets] = np.maximum(np.floor(values[each]) + raised, 0)
        return rows[each], after, weights[each] * (high - low)


@dataclass(frozen=True, eq=False)
class Stretch:
    """A time in which the rates are smooth and no event happens. It includes its beginning, and not its end."""

    begin: float
    end: float
    process: JumpProcess  # without events. If the stretch is constant, so is its model
    is_constant: bool
    firings: tuple[Firing, ...]  # to be applied in this order, at the beginning
    variables: Array

    @cached_property
    def pieces(self) -> Array:
        """Edges from `begin` to a finite `end`. A solver that stops at each steps over no smooth pulse."""
        try:
            return self.process.timeline.pieces(self.begin, self.end, self.variables)
        except EventFailure as error:
            raise Unsupported(str(error)) from None


def schedule(process: JumpProcess, until: float) -> list[Stretch] | None:
    """The stretches from time 0 to `until`, which may be infinite. The last one includes its end.

    None if there are too many, or if what the events do depends on the way that a trajectory has come.
    """
    line, model = process.timeline, process.timeline.model
    n, q, memory = len(model.species), model.initial.copy(), line.memory
    decisive = [s for e in model.events for s in (*e.timing, *(a.step for a in e.assignments if a.target >= n))]
    if any(line.tape.reads(step, Op.SPECIES) for step in decisive):
        return None
    stretches: list[Stretch] = []
    processes: dict[tuple[bytes, ...], JumpProcess] = {}
    fired: dict[int, tuple[float, Array, int]] = {}  # by slot: the time, the variables, and the firings so far
    t, count = 0.0, 0
    while len(stretches) < MOST_STRETCHES:
        try:
            actions, later = line.settle(t, until, q, memory)
        except EventFailure:
            return None
        q[:], firings = model.initial, list[Firing]()
        if _has_lots(line, actions):
            return None
        for action in actions:
            event = model.events[action.event]
            steps = [a.step for a in event.assignments if a.target < n]
            if not action.is_done or not event.uses_trigger_values:
                fired[action.slot] = t, action.variables, count
            if action.is_done and steps:
                then, variables, before = fired[action.slot]
                read = {i for step in steps for i in line.tape.reads(step, Op.SPECIES)}
                changed = {
                    a.target
                    for f in firings[len(firings) - (count - before) :]
                    for a in model.events[f.event].assignments
                }
                if read and then < t or read & changed:
                    return None
                firings.append(Firing(line, action.event, then, variables))
                count += 1
        variables, end = memory[: len(model.variables)].copy(), min(later, until)
        values = line.values(t, variables)
        is_constant = line.is_constant(t, end, values)
        key = (variables.tobytes(), values[line.inputs].tobytes() if is_constant else b"varies")
        if key not in processes:
            own = process.model.frozen(t, variables) if is_constant else process.model.between_events(variables)
            processes[key] = process if own is process.model else replace(process, model=own)
        stretches.append(Stretch(t, end, processes[key], is_constant, tuple(firings), variables))
        if later == np.inf:
            return stretches
        t = later
    return None


def _has_lots(line: Timeline, actions: list[Action]) -> bool:
    """Whether two events of one moment have equal priorities, so that chance decides their order."""
    done = [(action, line.model.events[action.event].priority) for action in actions if action.is_done]
    priorities = [line.values(0.0, action.variables)[step] for action, step in done if step != NONE]
    return len(set(priorities)) < len(priorities)
