"""The master equation in time, on a set of states that moves with the distribution.

This is the finite state projection with a sliding window (Wolf, Goel, Mateescu and Henzinger, 2010). A step from which
too much leaks is taken again, on a set that has grown where it leaked and has shed the states that were not visited.
All that is lost in either way is added up, and bounds what any chance lacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.stochastic.master.elimination import OutOfRange
from crnscape.stochastic.master.propagator import ABSORBED, CALL_COST, GAUSS, LEAKED, Generator, Scheme, Step
from crnscape.stochastic.process import JumpProcess, Unsupported
from crnscape.stochastic.schedule import Stretch, schedule

TOO_LARGE = "the master equation has too many states, or needs too many steps"
STATE_EVENTS = "the master equation does not follow events that depend on the state, or very many"
FULL_WORK = 2e10  # about ten seconds
_MOST_NUMBERS = 8e6  # states × (jumps + species). Each takes up to 100 bytes
STEP_TOLERANCE = 2e-5  # of one step: in total variation, and relative to each chance that is large enough to matter
_CANCELLATION = 1e-9  # the same for a Chebyshev series, which is to be as good as uniformisation
_RECOVERY = 1.2  # of the longest Chebyshev step, after each step. It was halved where its terms cancelled
_MATTERS = 1e7  # times the allowance
_FIRST_STATES, _SMALL = 600, 5000
_FAST_GROWTH = 4  # of a set that is not half as deep as it must be
_MARGIN = 5.0  # e-folds by which new states go further than this step needs, so that they serve the next ones too
_WIDEST = 4  # a step is shortened if it needs so many times the states that hold the distribution
_BUILD_COST = 150  # for each state and each of its jumps and species
_add_states = kernel.function("add_states")


@dataclass
class Work:
    """What may still be spent."""

    left: float = FULL_WORK

    def spend(self, work: float) -> None:
        self.left -= work
        if not self.left >= 0:
            raise Unsupported(TOO_LARGE)


class Window:
    """The distribution of a process that begins at the counts `start`.

    A step may lose a chance of `allowance`. The last may lose this `share` of what has been absorbed, if that is more,
    and the others less.
    """

    def __init__(self, process: JumpProcess, start: Indices, allowance: float, work: Work, share: float = 0.0) -> None:
        self.process, self.allowance, self.work, self._share, self.time = process, allowance, work, share, 0.0
        self.counts, self._vector = start[None], np.array([1.0, 0.0, 0.0])
        self._tail = allowance / 100  # the chance that a series leaves out
        self.lost = 0.0  # the chance that is unaccounted for
        self.step_error = 0.0  # the sum of the steps' errors in total variation
        self.relative_error = 0.0  # and that of their largest relative errors, in any state that matters
        self.absorbed_error = 0.0  # and that of their errors in the absorbed chance
        self.absorbed_integral = 0.0  # of the absorbed chance over time
        self._longest = self._longest_series = np.inf  # of the next step, and of one by a Chebyshev series

    @property
    def p(self) -> Array:
        return self._vector[:LEAKED]

    @property
    def absorbed(self) -> float:
        """The chance that the process's target has been reached."""
        return float(self._vector[ABSORBED])

    def error_of(self, chances: Array | float) -> Array:
        """That of the chance of being in some set of states."""
        return self.lost + np.minimum(self.step_error, self.relative_error * (chances + _MATTERS * self.allowance))

    def through(self, times: Array) -> Iterator[float]:
        """Moves to each of these rising times in turn.

        Raises:
            Unsupported: As soon as it is clear that the work will not last.
        """
        if (stretches := schedule(self.process, float(times[-1]))) is None:
            raise Unsupported(STATE_EVENTS)
        for stretch in stretches:
            self._enter(stretch)
            own = set(times[(times >= stretch.begin) & ((times < stretch.end) | (stretch is stretches[-1]))].tolist())
            for t in sorted({*own, stretch.end, *(() if stretch.is_constant else stretch.pieces.tolist())}):
                self._move(t, int((times > t).sum()))
                if t in own:
                    yield t

    def _enter(self, stretch: Stretch) -> None:
        self.stretch = stretch
        counts, p, absorbed = self.counts, self.p, self.absorbed
        for firing in stretch.firings:
            sources, counts, chances = firing.law(counts)
            self.work.spend(_BUILD_COST * counts.size)
            counts, merged = np.unique(counts, axis=0, return_inverse=True)
            p = np.bincount(merged.ravel(), p[sources] * chances).astype(float)
        if (target := stretch.process.target) is not None:
            holds = target.holds(counts / stretch.process.scale, self.time)
            counts, p, absorbed = counts[~holds], p[~holds], absorbed + p[holds].sum()
        self.counts, self._vector = counts, np.append(p, [0.0, absorbed])
        self._rebuild(self._worth_keeping(p))

    def _move(self, end: float, times_left: int) -> None:
        """In steps that are a power of two shorter than the whole way, so that equal ones share a factorisation."""
        begin, span, done = self.time, end - self.time, 0.0
        while done < 1 and span > 0 and len(self.counts):
            share, t = _share_within(self._longest, span), begin + done * span
            while done % share:
                share /= 2
            parts = round(1 / _share_within(self._longest_series, share * span))
            scheme, work = self._generator.plan(t, share * span, self._tail, parts)
            share /= parts if scheme is Scheme.CHEBYSHEV else 1
            if self._step(scheme, work, t, share * span, times_left + (done + share < 1)):
                done += share
        self.absorbed_integral += (1 - done) * span * self.absorbed  # if no state is left
        self.time = end

    def _step(self, scheme: Scheme, work: float, t: float, h: float, steps_left: int) -> bool:
        """Whether it was taken. If not, the set has grown or the next try is shorter. At least `steps_left` follow."""
        self.work.spend(work)
        try:
            step = self._generator.step(scheme, self._vector, t, h, self._tail)
        except OutOfRange:
            raise Unsupported(TOO_LARGE) from None
        errors, is_series = np.abs(step.error), scheme is Scheme.CHEBYSHEV
        with np.errstate(over="ignore", invalid="ignore"):  # a Chebyshev series may overflow
            relative = errors / (np.maximum(self._vector, step.end) + _MATTERS * self.allowance)
            error = np.max([errors[:LEAKED].sum(), relative[:LEAKED].max(), relative[ABSORBED]]) / STEP_TOLERANCE
        may_leak = max(self.allowance, self._share * step.end[ABSORBED] / (steps_left + 1))
        if error <= 1 and step.end[LEAKED] > may_leak + (errors[LEAKED] if is_series else 0):
            self._grow(step, t, h, may_leak)
            return False
        if is_series and not relative.max() <= _CANCELLATION:
            self._longest_series = h / 2
            return False
        if not error <= 1:
            self._longest = h / 2
            return False
        if work * steps_left > 2 * self.work.left:
            raise Unsupported(TOO_LARGE)
        self._accept(step, t, h)
        self.lost += 0.0 if scheme is Scheme.IMPLICIT else 4 * self._tail
        self.relative_error += relative[:LEAKED].max()
        self._longest = max(self._longest, 2 * h) if error < 1 / 25 else self._longest
        self._longest_series *= _RECOVERY
        return True

    def _accept(self, step: Step, t: float, h: float) -> None:
        self.absorbed_integral += step.occupation[ABSORBED]
        self.lost += step.end[LEAKED]
        self.step_error += np.abs(step.error).sum()
        self.absorbed_error += abs(step.error[ABSORBED])
        self._vector = step.end
        self._vector[LEAKED] = 0.0
        if (kept := self._worth_keeping(self.p)).sum() < len(kept) / _WIDEST:
            self._rebuild(self._worth_keeping(self._visits(step, t + h / 2)) | kept)

    def _visits(self, step: Step, t: float) -> Array:
        """At least the chance of being in each state at some time during the step."""
        return step.end[:LEAKED] + step.occupation[:LEAKED] * self._generator.rates(t).sum(axis=1)

    def _worth_keeping(self, visits: Array) -> Mask:
        return visits > self.allowance / 30 / max(len(visits), 1)

    def _grow(self, step: Step, t: float, h: float, may_leak: float) -> None:
        generator, held = self._generator, self._worth_keeping(self.p)
        nodes, times = t + h * GAUSS, step.occupation[:LEAKED]
        leaks = [generator.rates(node).sum(axis=1, where=generator.leaks) for node in nodes]
        worst = int(np.argmax([leak @ times for leak in leaks]))
        kept = held | self._worth_keeping(self._visits(step, nodes[worst]))
        at_edge, old = leaks[worst][kept] > 0, int(kept.sum())
        most = int(_MOST_NUMBERS / sum(generator.process.changes.shape))
        if 1.1 * old > most:
            raise Unsupported(TOO_LARGE)
        with np.errstate(divide="ignore"):
            log_times = np.log(times[kept] * at_edge)
        log_least = np.log(may_leak / (at_edge.sum() + 1)) - _MARGIN
        growth = _FAST_GROWTH if step.end[LEAKED] > np.sqrt(may_leak) else 2
        added = next_states(generator.process.at(nodes[worst]), self.counts[kept], log_times, log_least, most, growth)
        if not len(added) or old > _WIDEST * held.sum() + _SMALL:
            self._longest = h / 2
        self._rebuild(kept, added)

    def _rebuild(self, kept: Mask, added: Indices | None = None) -> None:
        added, stretch = self.counts[:0] if added is None else added, self.stretch
        self.lost += self.p[~kept].sum()
        self.counts = np.vstack([self.counts[kept], added])
        self._vector = np.concatenate([self.p[kept], np.zeros(len(added)), self._vector[LEAKED:]])
        self.work.spend(_BUILD_COST * len(self.counts) * sum(stretch.process.changes.shape) + 4 * CALL_COST)
        self._generator = Generator(stretch.process, self.counts, stretch.begin if stretch.is_constant else None)


def _share_within(longest: float, span: float) -> float:
    """The span is halved until it is no longer than that."""
    return float(2.0 ** min(0, np.floor(np.log2(1.001 * (longest / span)))))


def next_states(
    process: JumpProcess, counts: Indices, log_times: Array, log_least: float, most: int, growth: int = 2
) -> Indices:
    """Those that take most of what leaks, if so long is spent in each of these. They grow `growth`-fold at most."""
    old = len(counts)
    grown = np.empty((min(growth * old + _FIRST_STATES, most), counts.shape[1]), dtype=np.int64)
    grown[:old] = counts
    at_edge = np.mean(log_times > -np.inf)  # about one over the set's radius, which is the cost of a step outwards
    return grown[old : _add_states(process.compiled, old, len(grown), grown, log_times, log_least, at_edge)]
