"""The directions in which a nucleus slides over a lattice, found from its nearest images.

A permutation `order` takes the point q to q[order].
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.symmetries import images, symmetries
from crnscape.model.lattice import Lattice
from crnscape.model.model import Model

SAME = 1e-3  # the share of a nucleus' size within which two of its images are one, and two distances equal
MOST_IMAGES = 10_000
NEAREST = 12  # images that are compared
OVERLAP = 0.35  # the largest cosine between the two steps of a slide. It is ½ for a nucleus of one site.
INDEPENDENT = 0.6  # the sine of the least angle between two directions
FLAT = 0.02  # the slope of a nucleus at a wall, as a share of its steepest, below which it does not feel the wall


class Slide(NamedTuple):
    """The permutations that move a nucleus one step in either direction."""

    forth: Indices
    back: Indices
    unit: Array

    def chords(self, q: Array) -> Array:
        return np.array([q[self.forth] - q, q[self.back] - q]) / self.unit

    def half_way(self, rows: Array) -> Array:
        return (rows + rows[..., self.forth]) / 2

    def tangent(self, q: Array) -> Array:
        """dq/ds, with s in steps, of the circle through the three positions."""
        ahead, behind = self.chords(q)
        turn = np.arccos(np.clip(-_cosine(ahead, behind), -1, 1))
        return self.unit * (ahead - behind) / (2 * np.sinc(turn / np.pi))


def _unit(model: Model, start: Array) -> Array:
    """(species,): the size of their fluctuations, were those Poisson's."""
    return np.sqrt(np.where(start > 0, start, start.max()) / model.sizes)


def _cosine(a: Array, b: Array) -> float:
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))


def slides(model: Model, start: Array, saddle: Array) -> list[Slide]:
    """One for each direction in which the nearest images overlap it."""
    unit = _unit(model, start)
    if (lattice := model.lattice) is None:
        orders = _images(model, start, saddle, unit)
    else:
        orders = _shifts(lattice, (saddle - start) / unit) if lattice.kind != "complete" else []
    orders.sort(key=lambda order: float(np.linalg.norm((saddle[order] - saddle) / unit)))
    found, tangents = [], np.empty((0, len(saddle)))
    for slide in (Slide(*pair, unit) for pair in combinations(orders[:NEAREST], 2)):
        ahead, behind = slide.chords(saddle)
        if _cosine(ahead, behind) > OVERLAP or abs(np.linalg.norm(ahead) / np.linalg.norm(behind) - 1) > 10 * SAME:
            continue
        if _cosine(ahead, behind) > min(_cosine(ahead, (saddle[o] - saddle) / unit) for o in orders[:NEAREST]) + SAME:
            continue  # another image lies further round
        tangent = (ahead - behind) / np.linalg.norm(ahead - behind)
        tangent -= tangents.T @ (tangents @ tangent)
        if (new := np.linalg.norm(tangent)) > INDEPENDENT:
            found.append(slide)
            tangents = np.vstack([tangents, tangent / new])
    return found


def cells(model: Model, start: Array, given: Array, reached: Array, directions: int) -> float:
    """How many cells of the saddle that was `reached` there are for each image of the `given` one."""
    if model.lattice is None:
        return 1.0 if reached is given else images(model, reached, start) / images(model, given, start)
    heights = np.abs(np.sqrt(given) - np.sqrt(start))
    is_on_bond = np.count_nonzero(heights > (1 - 1e-6) * heights.max()) == 2
    return 1 / directions if is_on_bond else 1.0


def _images(model: Model, start: Array, saddle: Array, unit: Array) -> list[Indices]:
    """A symmetry for each other image of the saddle. Images are told apart by a few random projections."""
    generators, offset = symmetries(model, fixing=(start,)), (saddle - start) / unit
    probes = np.random.default_rng(0).normal(size=(8, len(saddle))) / np.linalg.norm(offset)
    orders: list[Indices] = [np.arange(len(saddle), dtype=np.int32)]
    marks = np.empty((MOST_IMAGES, len(probes)))
    marks[0] = probes @ offset
    for order in orders:  # grows as it goes
        for image in (order[generator] for generator in generators):
            mark = probes @ offset[image]
            if len(orders) < MOST_IMAGES and np.abs(marks[: len(orders)] - mark).max(axis=1).min() > SAME:
                marks[len(orders)] = mark
                orders.append(image)
    return orders[1:]


def _shifts(lattice: Lattice, nucleus: Array) -> list[Indices]:
    """The steps along a lattice's axes that move the nucleus, and are symmetries or leave it far from any wall."""
    sites = np.arange(len(nucleus)).reshape(*lattice.shape, -1)
    orders: list[Indices] = []
    for axis in range(len(lattice.shape)):
        shifts = [np.roll(sites, way, axis).ravel() for way in (1, -1)]
        slopes = np.abs(nucleus[shifts[0]] - nucleus)[sites]
        at_walls = slopes.take([0, 1, -1], axis, mode="wrap").max() if lattice.kind in ("chain", "grid") else 0
        if slopes.max() > SAME * np.abs(nucleus).max() and at_walls < FLAT * slopes.max():
            orders += shifts
    return orders
