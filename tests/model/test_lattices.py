"""Lattices in reaction text, against the same models written out."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.model.conservation import conservation_laws
from crnscape.model.describe import describe
from crnscape.model.model import Model
from crnscape.readers.load import load
from tests.support import case

SITE = "0 <=> X, 3, 1\n"


def drift(model, q):
    return model.rates(q) @ model.changes


def test_a_ring_is_the_one_that_is_written_out():
    ring, written = load(case("ring.crn"), {"N": 20}), load(case("ring20.crn"))
    q = np.random.default_rng(0).uniform(0.5, 3, (4, 20))
    assert_allclose(drift(ring, q), drift(written, q), rtol=1e-12)
    assert_allclose(np.sort(ring.rates(q)), np.sort(written.rates(q)), rtol=1e-14)
    assert (ring.species[:2], ring.initial.tolist()) == (("X_1", "X_2"), [1] * 20)


def neighbours(q, kind):
    """The sum over the neighbours of each site, by shifting."""
    if kind == "complete":
        return q.sum() - q
    padded = np.pad(q, 1, "wrap" if kind in ("ring", "torus") else "constant")
    inner = (slice(1, -1),) * q.ndim
    return sum(np.roll(padded, step, axis)[inner] for axis in range(q.ndim) for step in (1, -1))


@pytest.mark.parametrize("lattice", ["ring 5", "chain 4", "grid 3 x 4", "torus 4 x 3", "complete 6"])
def test_each_neighbour_gets_the_rate(read, lattice):
    model = read(f"lattice {lattice}\ndiffuse X, 0.5\n{SITE}X -> X + Y, 2\nY -> 0, 1")
    kind, shape = model.lattice.kind, model.lattice.shape
    q = np.random.default_rng(1).uniform(size=(*shape, 2))
    x, y = q[..., 0], q[..., 1]
    hops = 0.5 * (neighbours(x, kind) - neighbours(np.ones(shape), kind) * x)
    assert_allclose(drift(model, q.ravel()).reshape(q.shape), np.stack([3 - x + hops, 2 * x - y], axis=-1))


@pytest.mark.parametrize(("lattice", "hops"), [("ring 1", 0), ("ring 2", 2), ("torus 2 x 3", 18), ("grid 1 x 4", 6)])
def test_a_neighbour_counts_once(read, lattice, hops):
    model = read(f"lattice {lattice}\ndiffuse X, 1\n{SITE}")
    assert len(model.jumps) == 2 * model.lattice.sites + hops


@pytest.mark.parametrize(
    "lines",
    [
        "Lattice Torus 3x4\nDiffuse X, 0.5",
        "lattice: torus 3 × 4  # cells\ndiffuse X,0.5",
        "lattice torus n x n + 1; n = 3; diffuse X, d = 1/2",
        "lattice  torus  3 by 4\ndiffuse\tX , 0.5",
    ],
)
def test_spellings(read, lines):
    clean, q = read(f"lattice torus 3 x 4\ndiffuse X, 0.5\n{SITE}"), np.arange(12.0)
    assert_allclose(drift(read(f"{SITE}{lines}"), q), drift(clean, q))


def test_size_and_diffusion_can_be_set(read):
    named = read(f"N = 4\nlattice chain N\ndiffuse X, N^2/8\n{SITE}").at({"N": 2})
    assert (drift(named, [1, 3]).tolist(), named.warnings) == ([3, -1], ())
    literal = read(f"lattice grid 3 x 3\ndiffuse X, 1\n{SITE}", {"lattice.rows": 1, "lattice.columns": 2})
    assert drift(literal.at({"diffuse.X": 0.5}), [1, 3]).tolist() == [3, -1]
    assert literal.species == ("X_1_1", "X_1_2")


def test_a_site_has_its_own_initial_value_or_held_amount(read):
    text = "lattice chain 3\ndiffuse X, 0\nE -> E + X, 1\nX -> 0, 1\ninitial E = 2\ninitial E_3 = 5\ninitial X = 1"
    model = read(text, {"initial.X_2": 4})
    assert (model.initial.tolist(), drift(model, [0, 0, 0]).tolist()) == ([1, 4, 1], [2, 2, 5])


def test_totals_are_of_a_site_unless_they_diffuse(read):
    text = "lattice ring 4\nA <=> B, 1, 1\nE + A -> E + B, 1\ninitial A = 1\ninitial B = 0\ninitial E = 1\n"
    assert len(conservation_laws(read(text + "diffuse E, 1").stoichiometry)) == 4 + 1
    assert len(conservation_laws(read(text + "diffuse A, 1").sparse_stoichiometry)) == 1


def test_the_words_are_still_names(read):
    model = read("lattice -> diffuse, k\ndiffuse -> lattice, 2\nk = 1\nlattice (0) = 3\ninitial diffuse = 0")
    assert (model.species, model.lattice, model.initial.tolist()) == (("lattice", "diffuse"), None, [3, 0])
    assert drift(read("0 <=> X, lattice, diffuse\nlattice = 3\ndiffuse=1"), [1]).tolist() == [2]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("lattice hexagon 5", "no kind of lattice"),
        ("lattice ring", "number of sites"),
        ("lattice grid 20", "rows and columns"),
        ("lattice ring 4 x 4", "number of sites"),
        ("lattice ring 2.5", "whole number"),
        ("lattice ring 0", "whole number"),
        ("lattice ring N", "'N' has no value"),
        ("lattice ring X", "X is a species"),
        ("lattice ring 3\nlattice chain 3", "already a lattice"),
        ("diffuse X, 1", "nowhere to diffuse"),
        ("lattice ring 3\ndiffuse x, 1", "Did you mean X"),
        ("lattice ring 3\ndiffuse X 1", "a comma"),
        ("lattice ring 3\ndiffuse X, 0,5", "decimal point"),
        ("lattice ring 3\ndiffuse X, -1", "negative"),
        ("lattice ring 3\ndiffuse X, 2*X", "is a species"),
        ("lattice ring 3\ndiffuse X, 1\ndiffuse X, 2", "already diffuses"),
        ("lattice ring 3\ninitial X_4 = 1", "does not have"),
        ("lattice ring 2001", "2,000 species"),
        ("lattice torus 1e9 x 1e9", "2,000 species"),
        ("lattice complete 500\ndiffuse X, 1", "limit is 20,000"),
    ],
)
def test_refusals(read, lines, cause):
    with pytest.raises(InputError, match=f"line .*{cause}"):
        read(SITE + lines)


def test_a_lattice_is_stored_and_described(read):
    model = read(f"lattice grid 2 x 3\n{SITE}")
    assert "Nothing diffuses" in model.warnings[0] and "grid 2 x 3, with X in each site" in describe(model)
    for copy in Model.from_json(json.loads(json.dumps(model.to_json()))), pickle.loads(pickle.dumps(model)):
        assert copy.lattice == model.lattice and len(copy.at({"lattice.rows": 4}).species) == 12
