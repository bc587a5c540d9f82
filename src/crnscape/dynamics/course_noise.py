"""The linear-noise approximation along a time course, and through its events.

Between events dC/dt = J·C + C·Jᵀ + D. An event whose time depends on the state acts on a deviation by its saltation
matrix (di Bernardo, Budd, Champneys and Kowalczyk, 2008), and one that deals out molecules adds multinomial noise.
The deviations are those of q, of the timeline's memory, and last of the present event's time.
"""

from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.kernel.rosenbrock import Track
from crnscape.model.events import NONE
from crnscape.model.model import Model
from crnscape.model.tape import Op
from crnscape.model.timeline import Action, Timeline

MOST_WORK = 2e11  # multiplications
MOST_MEMORY = 2000  # numbers in the memory of the events
_NODES = 512  # even steps at least, as the rate equations' own can be long where the noise changes
_TERMS, _SHORT = 6, 0.125  # of Taylor's series, for a step of at most this share of the fastest time scale
_APPROACH = 4.0 ** -np.arange(1, 5)  # shorter steps before each output, as a fast species remembers only the last


class Moment(NamedTuple):
    t: float
    q: Array
    memory: Array


class Noise:
    def __init__(self, model: Model, times: Array) -> None:
        line = Timeline(model, np.array(model.sizes))
        self._line, self._times, self._n = line, times, len(line.scale)
        self._state = self._n + len(line.model.variables)
        self._c = np.zeros((self._n + len(line.memory) + 1,) * 2)
        self._work = 0.0
        self._switches = np.array(
            line.tape.comparisons([*line.guards, *line.model.laws.rates], [Op.SPECIES, Op.TIME]), dtype=int
        )
        self.rows = np.full((len(times), self._n, self._n), np.nan)
        self.clearance = np.full(len(times), np.inf)  # as in `Course`

    def along(self, track: Track, end: float, model: Model) -> None:
        """From the beginning of the track to `end`, with J and D held at the middle of each step."""
        n, c, until = self._n, self._c, self._times[-1]
        t = np.concatenate([track.t, np.linspace(0, until, _NODES), self._times, [end]])
        t = np.unique(t[(t >= track.t[0]) & (t <= end)])
        outputs = np.flatnonzero(np.isin(t[1:], self._times))
        t = np.union1d(t, t[outputs + 1, None] - np.diff(t)[outputs, None] * _APPROACH)
        for first in range(0, len(t) - 1, batch := 1 + 200_000 // n**2):
            if self._work > MOST_WORK:
                c[:] = np.nan
                return
            edges = t[first : first + batch + 1]
            for later, flow, added in zip(edges[1:], *self._steps(track, edges, model), strict=True):
                c[:n] = flow @ c[:n]
                c[:, :n] = c[:, :n] @ flow.T
                c[:n, :n] += added
                self.rows[np.searchsorted(self._times, later) : np.searchsorted(self._times, later, "right")] = c[
                    :n, :n
                ]

    def _steps(self, track: Track, edges: Array, model: Model) -> tuple[Array, Array]:
        """exp(J·h), and the covariance that each step adds: by a series over a short part, which is then doubled."""
        middles, changes = (edges[:-1] + edges[1:]) / 2, model.changes
        q, h = track.at(middles), np.diff(edges)[:, None, None]
        jacobian = h * (changes.T @ np.nan_to_num(model.rates_by_species(q, middles), posinf=0, neginf=0))
        diffusion = h * (changes.T * np.abs(model.rates(q, middles))[:, None, :] @ changes)
        scale = np.abs(track.q).max(axis=0).clip(1e-9 * track.q.max() or 1)
        fastest = min(np.abs(jacobian * s / s[:, None]).sum(axis=2).max() for s in (scale, np.ones(self._n)))
        doublings = int(np.clip(np.ceil(np.log2(fastest / _SHORT + 1e-300)), 0, 200))
        self._work += len(h) * self._n**3 * (2 * _TERMS + 3 * doublings)
        jacobian, term, power = jacobian / 2.0**doublings, diffusion / 2.0**doublings, np.eye(self._n)
        excess, added = np.zeros_like(jacobian), np.zeros_like(jacobian)  # exp(J·h) − 1 keeps the slow modes' digits
        for k in range(1, _TERMS + 1):
            power, added, half = jacobian @ power / k, added + term, jacobian @ term / (k + 1)
            excess, term = excess + power, half + half.swapaxes(1, 2)
        for _ in range(doublings):
            flow = np.eye(self._n) + excess
            added, excess = added + flow @ added @ flow.swapaxes(1, 2), excess + flow @ excess
        return np.eye(self._n) + excess, added

    def through_events(
        self, before: tuple[float, Array], now: Moment, actions: list[Action], after: Array, variables: Array
    ) -> None:
        """`before` is a time and a state just earlier than `now`. The actions lead to `after` and the `variables`."""
        t, q, memory = now
        n, model, old = self._n, self._line.model, memory[: len(variables)]
        drift = model.evaluate(model.laws.rates, q, before[0], old) @ model.changes
        timing, unit = np.zeros((1, len(self._c))), np.eye(len(self._c))
        flipped = model.evaluate(self._switches, before[1], before[0], old) != model.evaluate(self._switches, q, t, old)
        if due := [a.slot for a in actions if a.is_done and memory[a.slot] == t]:
            timing = unit[[n + due[0]]]
        elif flipped.any():
            slopes = self._slopes(model.laws.steps[self._switches[flipped], 1], q, t, old)
            speeds = slopes[:, :n] @ drift + slopes[:, -1]
            if speeds.any():
                timing = -slopes[[k := np.flatnonzero(speeds)[0]]] / speeds[k]
                timing[0, -1] = 0
        self._replace([-1], timing)
        if self._c[-1, -1] > 0 and any(action.is_done for action in actions):
            self.clearance = np.minimum(self.clearance, np.abs(self._times - t) / np.sqrt(self._c[-1, -1]))
        self._replace(range(n), unit[:n] + drift[:, None] * unit[-1])  # now at the event's own time
        for action in actions:
            self._act(action, t, unit)
        drift = model.evaluate(model.laws.rates, after, t, variables) @ model.changes
        self._replace(range(n), unit[:n] - drift[:, None] * unit[-1])
        self.rows[self._times == t] = self._c[:n, :n]

    def _act(self, action: Action, t: float, unit: Array) -> None:
        event, slot = self._line.model.events[action.event], self._n + action.slot
        places, steps = slot + 1 + np.arange(len(event.assignments)), np.array([a.step for a in event.assignments])
        is_late = np.array([a.is_late for a in event.assignments])
        is_now = action.is_done != event.uses_trigger_values
        chosen = np.where(is_late, action.is_done, is_now)
        self._replace(places[chosen], self._slopes(steps[chosen], action.q, t, action.variables))
        if is_now:
            self._c[np.ix_(places, places)] += self._partition(action, t)
        if action.is_done:
            self._replace([a.target for a in event.assignments], unit[places])
        else:
            delay = 0 if event.delay == NONE else self._slopes(np.array([event.delay]), action.q, t, action.variables)
            self._replace([slot], unit[[-1]] + delay)

    def _partition(self, action: Action, t: float) -> Array:
        """The covariance of an event's new values."""
        line, assignments = self._line, self._line.model.events[action.event].assignments
        chances, sizes = np.zeros((len(assignments), self._n)), np.ones(len(assignments))
        for share in line.shares(action.event, action.q, t, action.variables):
            chances[share.assignment, share.source] = share.chance
            sizes[share.assignment] = line.scale[assignments[share.assignment].target]
        means = chances * action.q * line.scale
        return np.asarray((np.diag(means.sum(axis=1)) - means @ chances.T) / np.outer(sizes, sizes))

    def _slopes(self, steps: Indices, q: Array, t: float, variables: Array) -> Array:
        """(steps, deviations): of formulas, by central differences."""
        z = np.concatenate([q, variables, [t]])
        h = 1e-6 * np.where(z == 0, 1e-3, np.abs(z))
        points = z + np.stack([np.diag(h), -np.diag(h)])
        up, down = self._line.model.evaluate(steps, points[..., : self._n], points[..., -1], points[..., self._n : -1])
        slopes = np.zeros((len(steps), len(self._c)))
        slopes[:, [*range(self._state), -1]] = np.nan_to_num((up - down).T / (2 * h), posinf=0, neginf=0)
        return slopes

    def _replace(self, places: Indices | range | list[int], combinations: Array) -> None:
        """Some deviations become linear combinations of the present ones."""
        self._c[places] = combinations @ self._c
        self._c[:, places] = self._c @ combinations.T
