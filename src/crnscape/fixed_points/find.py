"""All the fixed points of a model."""

import numpy as np

from crnscape.fixed_points.balance import Balance
from crnscape.fixed_points.faces import faces, live_system
from crnscape.fixed_points.result import FixedPoints
from crnscape.fixed_points.roots import Roots
from crnscape.fixed_points.search import search
from crnscape.model.model import Model

SOLVERS = ("auto", "phcpy", "bertini", "search")


def find_fixed_points(model: Model, solver: str = "auto", seed: int = 0, threads: int = 1) -> FixedPoints:
    system, random = live_system(model), np.random.default_rng(seed)
    roots = Roots(Balance(system))
    for present in faces(system):
        search(roots, present, random, patience=3)
    return FixedPoints(tuple(roots.fixed_points()), "search", False)
