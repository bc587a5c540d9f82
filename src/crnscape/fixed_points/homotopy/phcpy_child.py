"""Tracks paths with phcpy, for each line of JSON on its input. It runs under another Python, so it needs no numpy."""

from __future__ import annotations

import cmath
import itertools
import json
import os
import random
import sys

Terms = list[tuple[list[int], complex]]  # exponents and a coefficient


def track(polynomials: list[Terms], seed: int, threads: int) -> list[list[tuple[float, float]]]:
    """The ends of all the paths from the start system x^degree = c, each number as (real, imaginary).

    The black-box `solve` is not used, as it drops paths without saying which.
    """
    from phcpy import solutions, trackers

    generator = random.Random(seed)
    gamma, *bases = (cmath.exp(2j * cmath.pi * generator.random()) for _ in range(len(polynomials) + 1))
    names = [f"x{i}" for i in range(len(polynomials))]
    degrees = [max(sum(exponents) for exponents, _ in terms) for terms in polynomials]
    target = [_text(terms) for terms in polynomials]
    start = [_text([([0] * i + [n], 1), ([], -(bases[i] ** n))]) for i, n in enumerate(degrees)]
    # PHCpack numbers the unknowns as it first meets them.
    mention = "".join(f"{name} - {name} + " for name in names)
    target[0], start[0] = mention + target[0], mention + start[0]
    circles = [[bases[i] * cmath.exp(2j * cmath.pi * k / n) for k in range(n)] for i, n in enumerate(degrees)]
    points = [solutions.make_solution(names, list(point)) for point in itertools.product(*circles)]

    settings = {"gamma": gamma, "tasks": threads if threads > 1 else 0}
    if hasattr(trackers, "standard_double_track"):
        ends = trackers.standard_double_track(target, start, points, **settings)
    else:  # its name in later releases
        _, ends = trackers.double_track(target, start, points, **settings)
    coordinates = map(solutions.coordinates, ends)
    return [[(z.real, z.imag) for z in (values[order.index(x)] for x in names)] for order, values in coordinates]


def _text(terms: Terms) -> str:
    monomials = ("".join(f"*x{i}^{n}" for i, n in enumerate(exponents) if n) for exponents, _ in terms)
    return " + ".join(f"({c.real:.17e}{c.imag:+.17e}*i){next(monomials)}" for _, c in terms) + ";"


def serve() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # PHCpack prints as it works
    for line in sys.stdin:
        print(json.dumps(track(**json.loads(line))), file=answers, flush=True)


if __name__ == "__main__":
    serve()
