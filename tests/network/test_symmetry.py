"""Symmetries, against groups that are known and against trying every permutation."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sympy.combinatorics import Permutation, PermutationGroup

from crnscape.dynamics.fixed_points.find import find_fixed_points
from crnscape.dynamics.flow.relax import relaxations
from crnscape.dynamics.states import Cycles
from crnscape.dynamics.symmetries import symmetries
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.prefactor import ALONG_FACE
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verdict import through_point
from crnscape.network.portrait import Portrait
from crnscape.network.solve import solve_network
from crnscape.network.symmetry import pair_classes
from crnscape.readers.load import load
from tests.fixed_points.networks import written

POOLS = "A --1--> B | B --2--> A | C --1--> D | D --2--> C" + "".join(f"| initial {name} = {{}}" for name in "ABCD")
GENES = "a: => u; {} | b: u => ; u | c: => v; {} | d: v => ; v | u = 1 | v = 2 | k = 2 | h = 2.5"
ROOMS = "compartment one = 1, two = {} | species u in one, v in two |" + GENES.format(1, 1)


def order(model, fixing=()):
    generators = [Permutation(generator.tolist()) for generator in symmetries(model, fixing)]
    return PermutationGroup(generators).order() if generators else 1


def test_known_groups():
    assert [order(load(name)) for name in ("schlogl2", "schlogl6", "lopsided", "toggle")] == [2, 720, 1, 1]
    assert order(load("schlogl4"), [np.ones(4), np.array([1, 1, 1, 2.0])]) == 6
    assert order(written("|".join(f"X{i} --1--> X{(i + 1) % 5} | X{i} --1--> 0" for i in range(5)))) == 5


def test_the_values_decide_and_not_the_names():
    assert order(load("schlogl2", {"k0": 5.9})) == 2
    assert order(load("lopsided", {"r1.k": 5.85, "r9.k": 0.02})) == 2
    assert order(load("lopsided", {"r1.k": 5.85, "r9.k": 0.02 * (1 + 1e-14)})) == 1
    assert order(written(GENES.format("k/(1 + v^h)", "2/(u^2.5 + 1)"))) == 2
    assert order(written(GENES.format("k/(1 + v^h)", "2/(u^2.6 + 1)"))) == 1


def test_the_same_drift_with_other_noise_is_no_symmetry():
    assert order(written("0 --1--> A | A --1--> 0 | 0 --1--> B | B --2--> 0 | B --1--> 2B")) == 1


def test_sizes_and_totals():
    assert [order(written(ROOMS.format(size))) for size in (1, 2)] == [2, 1]
    assert order(written(POOLS.format(3, 0, 1, 2))) == 2
    assert order(written(POOLS.format(3, 0, 1, 2.001))) == 1
    beside_a_large_total = "| E --1--> F | F --3--> E | initial E = 1e9 | initial F = 0"
    assert order(written(POOLS.format(1e-9, 0, 2e-9, 0) + beside_a_large_total)) == 1


@pytest.mark.parametrize("seed", range(10))
def test_random_networks_against_every_permutation(seed):
    random = np.random.default_rng(seed)
    shuffle = random.permutation(5)
    reactions = set()
    for species, k in zip(random.integers(0, 5, (3, 3)), random.integers(1, 3, 3), strict=True):
        for _ in range(random.choice([1, 30, 30, 30])):  # usually the whole orbit
            reactions.add((*sorted(species[:2]), species[2], k))
            species = shuffle[species]

    def is_symmetry(p):
        return {(*sorted((p[a], p[b])), p[c], k) for a, b, c, k in reactions} == reactions

    lines = [f"X{i} --7--> 0" for i in range(5)] + [f"X{a} + X{b} --{k}--> X{c}" for a, b, c, k in sorted(reactions)]
    assert order(written("|".join(lines))) == sum(map(is_symmetry, permutations(range(5))))


def test_each_pair_is_the_image_of_its_representative():
    model = load("schlogl4", {"d": 0.02})
    points = find_fixed_points(model, "bertini")
    found = Portrait(points, Cycles(relaxations=tuple(relaxations(model, points)))).pairs()
    classes = pair_classes(model, Portrait(points), found)
    assert (len(found), len({first for first, _ in classes})) == (64, 8)  # up or down, with 0 to 3 others high
    for pair, (first, permutation) in zip(found, classes, strict=True):
        assert_allclose([points[id].q for id in pair], [points[id].q[permutation] for id in found[first]])


def test_mapped_escapes_equal_solved_ones():
    mapped, solved = (solve_network(load("schlogl2"), EscapeOptions(), symmetry=on) for on in (True, False))
    for one, other in zip(mapped.escapes, solved.escapes, strict=True):
        assert one.action == pytest.approx(other.action, rel=2e-8)
        for a, b in (one.q, other.q), (one.p, other.p):
            halfway = [[np.interp(0.5, e.nep / e.action, column) for column in x.T] for e, x in ((one, a), (other, b))]
            assert_allclose(*halfway, atol=5e-3)


def test_the_caveats_of_an_image_name_its_own_point_and_species():
    model = written("|".join(f"{a} --1--> {b} | {a} --1--> 0 | 0 --1--> {a}" for a, b in ("AB", "BC", "CA")))
    path = replace(Escape.without_path(Status.CONVERGED, 3, ""), diagnostics=(), q=np.array([[5.0, 6.0, 0.0]]))
    path = path.noting(through_point(model, path.q[0])).without_prefactor(ALONG_FACE(species="C"))
    image = path.permuted(np.array([1, 2, 0]), model.species)
    assert image.q.tolist() == [[6, 0, 5]]
    assert image.caveat.endswith("A = 6, B = 0, C = 5")
    assert image.prefactor_caveat.startswith("B all but vanishes")
