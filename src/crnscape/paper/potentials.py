"""The NEP by itself: exactly for one species, and as a Lyapunov function for two."""

import numpy as np
import pandas as pd
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, root

from crnscape.arrays import Array
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.solve import solve_escape
from crnscape.model.system import System
from crnscape.network.columns import named
from crnscape.network.landscape import LandscapeOptions, heights_at, plan_landscape
from crnscape.network.solved import Solved
from crnscape.paper.cases import table
from crnscape.paper.catalogue import Tables


def zero_energy(solved: Solved, amounts: Array) -> Tables:
    """H = 0 for one species with unit jumps: p = 0, or p = ln(death/birth) at the opposite velocity."""
    model = solved.model
    is_birth = model.changes[:, 0] > 0

    def momentum(q: Array | float) -> Array:
        rates = model.rates(np.asarray(q)[..., None])
        return np.log(rates[..., ~is_birth].sum(axis=-1) / rates[..., is_birth].sum(axis=-1))

    drift = model.rates(amounts[:, None]) @ model.changes[:, 0]
    branches = {"q": amounts, "relaxation_velocity": drift, "escape_velocity": -drift, "escape_p": momentum(amounts)}
    actions = [
        (pair.stable, pair.saddle, escape.action, quad(momentum, *solved.coordinates[list(pair[:2]), 0])[0])
        for pair, escape in zip(solved.pairs, solved.escapes, strict=True)
    ]
    columns = ["stable", "saddle", "action", "exact_action"]
    return {"branches": pd.DataFrame(branches), "actions": pd.DataFrame(actions, columns=columns)}


def lyapunov(solved: Solved, starts: Array, times: Array) -> Tables:
    """The NEP along the relaxation from each start, by an escape to each point. At the first start, the reason."""
    model, system = solved.model, System.of(solved.model)
    patch = plan_landscape(solved, LandscapeOptions(), EscapeOptions())[0][0]
    blocks: list[dict[str, object]] = []
    sources = []
    for index, start in enumerate(starts):
        q = solve_ivp(lambda _, x: system.drift(x), times[[0, -1]], start, t_eval=times, rtol=1e-10, atol=1e-12).y.T
        heights = heights_at(model, patch, q[:, patch.held])
        found = {name: [getattr(height, name) for height in heights] for name in ("nep", "stable", "status")}
        blocks.append({"start": index, "t": times, **named("q", model.species, q), **found})
        sources.append(heights[0].stable)
    escape = solve_escape(model, solved.coordinates[sources[0]], starts[0])
    vectors = {"q": starts[:1], "p": escape.p[-1:], "drift": system.drift(starts[:1])}
    columns = {key: c for name, row in vectors.items() for key, c in named(name, model.species, row).items()}
    return {
        "descents": table(blocks),
        "level_set": pd.DataFrame(named("p", model.species, level_set(system, starts[0]))),
        "vectors": table([{**columns, "status": escape.status}]),
    }


def level_set(system: System, x: Array, points: int = 241) -> Array:
    """The closed curve of momenta on which H(p, x) = 0, in two dimensions. H is convex, so each ray meets it once."""
    centre = root(lambda p: system.derivatives(x, p).H_p, np.zeros(2)).x  # where H is least
    at_centre = system.derivatives(x, centre)

    def crossing(direction: Array) -> Array:
        guess = np.sqrt(-2 * at_centre.H / (direction @ at_centre.H_pp @ direction))
        return centre + direction * brentq(lambda r: system.derivatives(x, centre + r * direction).H, 0, 4 * guess)

    return np.array([crossing(np.array([np.cos(a), np.sin(a)])) for a in np.linspace(0, 2 * np.pi, points)])
