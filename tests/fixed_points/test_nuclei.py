"""The nuclei of lattices and large networks, against closed forms and against the complete list of a small one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import crnscape
from crnscape.dynamics.quotient import invariant_classes, quotient
from crnscape.dynamics.symmetries import images, orbits, symmetries
from crnscape.kernel.rosenbrock import integrate
from crnscape.model.system import System
from crnscape.network.portrait import portrait
from tests.figures.drawn import model_of, quietly

SCHLOGL = "0 <=> X, 6.2, 11\n2 X <=> 3 X, 6, 1\ninitial X = 1\n"
LOW, MIDDLE, HIGH = np.sort(np.roots([-1, 6, -11, 6.2]))


@pytest.fixture
def lattice(tmp_path):
    return lambda kind, d=2, site=SCHLOGL: model_of(tmp_path, f"lattice {kind}\ndiffuse X, {d}\n{site}")


def written(inflows, d):
    """A ring by hand."""
    count = len(inflows)
    site = "0 <=> X{0}, {1}, 11\n2 X{0} <=> 3 X{0}, 6, 1\nX{0} <=> X{2}, d, d\ninitial X{0} = 1\n"
    return f"d = {d}\n" + "".join(site.format(k, inflow, (k + 1) % count) for k, inflow in enumerate(inflows))


def exits(found, stable):
    """Each saddle with its copies, the most numerous last."""
    own = [(found[pair.saddle], found.copies(pair)) for pair in found.pairs() if pair.stable == stable]
    return sorted(own, key=lambda each: each[1])


def codes(found):
    return {each.code.name for each in (*found.fixed_points.diagnostics, *dict(found.fixed_points.caveats).values())}


def test_a_wide_nucleus_is_the_homoclinic_orbit_of_the_continuum(lattice):
    found = portrait(lattice("ring 160", 30))
    ((nucleus, copies),) = exits(found, 0)
    potential = np.polyint([-1, 6, -11, 6.2])
    level = np.roots(np.polysub(potential, [np.polyval(potential, LOW)]))
    (peak,) = level[(level.real > MIDDLE) & (level.real < HIGH)].real
    assert (nucleus.q.max(), nucleus.q.min()) == pytest.approx((peak, LOW), rel=5e-4)
    assert (copies, nucleus.unstable_directions) == (160, 1) and abs(nucleus.eigenvalues[1]) < 1e-9
    ((uniform, copies),) = exits(found, found.attractors[-1])
    growth = np.polyval([-3, 12, -11], MIDDLE) - 60 * (1 - np.cos(2 * np.pi * np.arange(160) / 160))
    assert_allclose(uniform.q, MIDDLE)
    assert (uniform.unstable_directions, copies) == ((growth > 0).sum(), 1) and "barrier_is_bound" in codes(found)


@pytest.mark.parametrize(("kind", "d"), [("ring 5", 0.04), ("ring 5", 0.35), ("chain 5", 0.6), ("complete 4", 0.03)])
def test_the_nuclei_of_a_small_lattice_are_those_of_its_complete_list(lattice, kind, d):
    model = lattice(kind, d)
    complete, found = portrait(model), portrait(model, "nucleation")
    assert complete.fixed_points.complete and found.fixed_points.solver == "nucleation"
    listed = np.array([np.sort(point.q) for point, _ in exits(complete, 0)])
    for nucleus, copies in exits(found, 0):
        assert np.isclose(listed, np.sort(nucleus.q), rtol=1e-8).all(axis=1).sum() == copies
    assert min(point.q.sum() for point, _ in exits(found, 0)) == pytest.approx(listed.sum(axis=1).min())


def test_the_end_of_a_chain_holds_half_the_nucleus_of_a_ring(lattice):
    (end, ends), (bulk, positions) = exits(portrait(lattice("chain 60")), 0)
    half = end.q if end.q[0] > end.q[-1] else end.q[::-1]
    assert np.abs(lattice("ring 120").rates(np.r_[half, half[::-1]]) @ lattice("ring 120").changes).max() < 1e-11
    assert ends == 2 and 45 < positions < 60 and bulk.q.argmax() in (29, 30)


def test_the_corner_of_a_grid_has_four_copies(lattice):
    corner, copies = exits(portrait(lattice("grid 9 x 9", 0.8)), 0)[0]
    assert copies == 4 and corner.q.argmax() in (0, 8, 72, 80)


@pytest.mark.parametrize("d", [0.3, 0.6, 1.0])
def test_a_pinned_nucleus_has_one_way_down(lattice, d):
    model = lattice("ring 30", d)
    ((nucleus, copies),) = exits(portrait(model), 0)
    assert (np.linalg.eigvalsh(System.of(model).jacobian(nucleus.q)) > 0).sum() == 1 and copies == 30


def test_a_ring_that_is_written_out_has_the_same_nucleus(lattice, tmp_path):
    ((own, copies),) = exits(portrait(model_of(tmp_path, written([6.2] * 50, 2))), 0)
    assert_allclose(np.sort(own.q), np.sort(exits(portrait(lattice("ring 50")), 0)[0][0].q), rtol=1e-10)
    assert copies == 50


def test_disorder_nucleates_at_the_weak_spot(tmp_path):
    inflows = np.full(24, 6.2) + np.random.default_rng(0).uniform(-0.003, 0.003, 24)
    inflows[7] = 6.35
    found = portrait(model_of(tmp_path, written(inflows, 1)))
    assert 7 in [nucleus.q.argmax() for nucleus, copies in exits(found, 0) if copies == 1]


def test_weak_coupling_flips_one_site_and_lists_the_pattern(lattice):
    found = portrait(lattice("ring 30", 0.01))
    ((nucleus, copies),) = exits(found, 0)
    (pattern,) = (pair.target for pair in found.pairs() if pair.stable == 0)
    assert_allclose(np.sort(nucleus.q), [LOW] * 29 + [MIDDLE], rtol=0.02)
    assert_allclose(np.sort(found[pattern].q), [LOW] * 29 + [HIGH], rtol=0.02)
    assert copies == 30 == sum(count for _, count in exits(found, pattern))  # each site flips, one of them back


def test_several_species_with_a_total_in_each_site(lattice):
    site = "G + 2 X <=> A, 10, 10\nA -> A + X, 2.4\nG -> G + X, 0.05\nX -> 0, 1\ninitial G = 1\ninitial A = 0"
    model = lattice("ring 40", 1, site)
    ((nucleus, copies),) = exits(portrait(model), 0)
    g, x, a = nucleus.q.reshape(40, 3).T
    assert_allclose([g + a, a], [np.ones(40), x**2 / (1 + x**2)], rtol=1e-10)
    assert_allclose(2.4 * a + 0.05 * g - 3 * x + np.roll(x, 1) + np.roll(x, -1), 0, atol=1e-11)
    assert copies == 40 and x.max() > 5 * x.min()


@pytest.mark.slow
def test_a_large_network_that_is_no_lattice(tmp_path):
    random = np.random.default_rng(0)
    sources = ["X", *(f"Y{random.integers(max(k - 3, 0), k)}" for k in range(1, 160))]
    targets = "".join(f"{s} -> {s} + Y{k}, {1 + k / 999}\nY{k} -> 0, {1 + k / 999}\n" for k, s in enumerate(sources))
    found = portrait(model_of(tmp_path, SCHLOGL + targets))
    assert_allclose([point.q for point in found.fixed_points], np.outer([LOW, MIDDLE, HIGH], np.ones(161)))
    assert found.fixed_points.solver == "nucleation" and found.pairs() == [(0, 1, 2), (2, 1, 0)]


@pytest.mark.parametrize("depth", [160, pytest.param(600, marks=pytest.mark.slow)])
def test_a_long_cascade_downstream_changes_neither_barriers_nor_prefactors(tmp_path, depth):
    rates = np.random.default_rng(depth).uniform(0.5, 2, depth).round(2)
    steps = (f"Y{k} --{rate}--> Y{k} + Y{k + 1}\nY{k + 1} --{rate}--> 0\n" for k, rate in enumerate(rates))
    model = model_of(tmp_path, SCHLOGL.replace("X", "Y0") + "".join(steps))
    found = quietly(crnscape.heteroclinic_network, model)
    alone = crnscape.heteroclinic_network(model_of(tmp_path, SCHLOGL)).escapes
    assert_allclose(found.solved.coordinates, np.outer([LOW, MIDDLE, HIGH], np.ones(depth + 1)), rtol=1e-9)
    assert found.escapes.status.tolist() == ["converged", "converged"]
    assert_allclose(found.escapes.action, alone.action, rtol=1e-7)
    assert_allclose(found.escapes.prefactor, alone.prefactor, rtol=3e-3)


def test_an_oscillating_lattice_says_so(lattice):
    found = portrait(lattice("ring 24", 1, "0 <=> X, 2, 1\nX -> Y, 6\n2 X + Y -> 3 X, 1\ninitial X = 1"))
    assert not len(found.attractors) and "no_rest" in codes(found)


def test_the_quotient_has_the_hamiltonian_of_the_subspace(lattice):
    model, random = lattice("grid 3 x 4", site=SCHLOGL + "X <=> 2 Y, 1, 2"), np.random.default_rng(0)
    corners = np.isin(np.arange(24), [0, 6, 16, 22])
    for classes, count in (invariant_classes(model), 2), (invariant_classes(model, corners), 8):
        x, p = random.uniform(size=(2, count))
        small = System.of(quotient(model, classes)).derivatives(x, p)
        whole = System.of(model).derivatives(x[classes], (p / np.bincount(classes))[classes])
        assert_allclose([whole.H, *whole.H_p], [small.H, *small.H_p[classes]], rtol=1e-12)


def test_images_and_orbits(lattice):
    torus, flat = lattice("torus 5 x 5"), np.ones(25)
    assert [images(torus, flat + np.isin(np.arange(25), up), flat) for up in ([], [0], [0, 1])] == [1, 25, 50]
    assert orbits(symmetries(lattice("chain 5")), 5).tolist() == [0, 1, 2, 1, 0]


@pytest.mark.parametrize("kind", ["ring 60", "torus 4 x 16"])
def test_the_banded_integrator_agrees_with_scipy(lattice, kind):
    model = lattice(kind, 40, SCHLOGL + "X <=> Y, 300, 900")
    system, n = System.unreduced(model), len(model.species)
    start, limits = np.random.default_rng(0).uniform(0, 3, n), {"floor": np.full(n, 1e-8), "far": np.full(n, 1e8)}
    track, _ = integrate(system.compiled, start, tolerance=1e-9, steps=2000, duration=1.0, **limits)
    options = {"method": "Radau", "jac": lambda _, q: system.sparse_jacobian(q), "rtol": 1e-9, "atol": 1e-12}
    assert_allclose(track.q[-1], solve_ivp(lambda _, q: system.drift(q), (0, 1), start, **options).y[:, -1], rtol=1e-7)


def test_two_states_that_a_symmetry_exchanges_are_both_listed(lattice):
    site = "diffuse Y, 2\n" + "".join(f"0 <=> {a}, 1, 1\n{a} + 2 {b} -> 2 {b}, 9\n" for a, b in ("XY", "YX"))
    found = portrait(lattice("ring 16", 2, site))
    roots = np.sort(np.roots([9, -9, 1]))  # x + y = 1 and 9·x·y = 1
    assert_allclose([found[id].q[:2] for id in found.attractors], [roots, roots[::-1]])
    assert {pair.stable for pair in found.pairs()} == set(found.attractors) and not found.has_patterns


def repressor_ring(folder, genes):
    gene = "=> P{0}; 4/(1 + P{1}^3)\nP{0} => ; P{0}\nP{0} = {2}\n"
    text = "".join(gene.format(k, (k - 1) % genes, 1 + k % 2 + k / 10) for k in range(genes))
    return model_of(folder, text, "ring.ant")


def test_an_odd_ring_of_repressors_keeps_its_cycle_and_an_even_one_both_states(tmp_path):
    assert [cycle.is_stable for cycle in portrait(repressor_ring(tmp_path, 9)).cycles.orbits] == [True]
    assert len(portrait(repressor_ring(tmp_path, 10)).attractors) == 2


def test_a_state_whose_rival_is_its_own_image_is_not_called_alone(tmp_path):
    network = quietly(crnscape.heteroclinic_network, repressor_ring(tmp_path, 10), solver="nucleation")
    assert "doubt:no_edge" in network.attractors.caveat_codes[0]


def test_an_epidemic_on_a_few_sites_keeps_its_prefactor(lattice):
    site = "X -> 2 X, 2\n2 X -> X, 2\nX -> 0, 1\ninitial X = 0.3"
    ((_, escape),) = quietly(crnscape.heteroclinic_network, lattice("ring 10", 0.5, site)).solved.every_escape
    assert escape.has_prefactor and escape.action == pytest.approx(10 * (1 - np.log(2)) / 2)
