"""Seeded random inputs: a sound one gives the right rates, and any other a model or a clear error."""

import math
import random
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.model.conservation import conservation_laws
from crnscape.model.describe import describe
from crnscape.readers.load import loader
from tests.model.writing import drift, sbml
from tests.support import MODELS

PIECES = [*"-->+=#/.,;:()<0129eE \t\n∅–α²\x00\ufeff", "--", "-->", "initial ", "X1", "k0", "1e308", "1e-320", "9" * 400]


def mutated(text, pieces, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text))
        text = text[:start] + rng.choice(["", rng.choice(pieces)]) + text[start + rng.choice([0, 1, 1, 5]) :]
    return text


def gives_a_model(read, content):
    """Anything but a sound model or a one-line InputError that names the file fails the test."""
    try:
        model = read(content)
    except InputError as error:
        assert error.file is not None
        assert "\n" not in str(error)
        assert len(error.cause) < 700
        return False
    assert describe(model)
    assert np.isfinite([*model.parameters.values(), *model.initial]).all()
    assert model.stoichiometry.any(axis=0).all()
    return True


def test_damaged_reaction_text(read):
    rng = random.Random(1)
    samples = [(MODELS / f"{name}.crn").read_text() for name in ("schlogl2", "exchange", "selkov")]
    outcomes = [gives_a_model(read, mutated(rng.choice(samples), PIECES, rng)) for _ in range(1500)]
    assert 100 < sum(outcomes) < 1400


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.binary() | st.text().map(str.encode) | st.lists(st.sampled_from(PIECES)).map("".join))
def test_arbitrary_files(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "arbitrary.crn"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    gives_a_model(lambda _: loader(path)({}), content)


@pytest.mark.parametrize("level", [2, 3])
def test_damaged_sbml(read, level):
    """Whole elements and attributes are lost or swapped, so that most results are still XML."""
    text = sbml(
        "A -> 2 B; cell*f(A, k) - B*r; k = 2",
        "B -> A; piecewise(B/3, B > 1, root(2, B))",
        level=level,
        functions={"f": "lambda(x, k, k*x^2/(1 + x))"},
        values={"r": None, "s": 1},
        rules={"r": "ln(2)*s"},
        starts={"A": "s + B"},
    )
    rng, outcomes = random.Random(level), []
    for _ in range(150):
        pattern = rng.choice([r' \w+="[^"]*"', r'"[^"]*"', r"<\w+[^<>]*/>", r"(?s)<(\w+)[^<>/]*>((?!<\1).)*?</\1>"])
        spots = [m for start in range(0, len(text), 40) if (m := re.compile(pattern).search(text, start))]
        spot, other = rng.choice(spots), rng.choice(spots)
        outcomes.append(gives_a_model(read, text[: spot.start()] + rng.choice(["", other[0]]) + text[spot.end() :]))
    assert 10 < sum(outcomes) < 140


@pytest.mark.slow
def test_damaged_antimony(read):
    rng = random.Random(2)
    pieces = [*PIECES, "=>", ":=", "$", "'", '"', "^", "time", "end", "model m"]
    outcomes = [gives_a_model(read, mutated((MODELS / "toggle.ant").read_text(), pieces, rng)) for _ in range(200)]
    assert 20 < sum(outcomes) < 180


@pytest.mark.parametrize("seed", range(30))
def test_random_networks_in_random_spellings(read, seed):
    rng, names = random.Random(seed), ["E1", "I", "λ", "x_2"]
    sides = [[rng.choices(names, k=rng.randint(0, 3)) for _ in "lr"] for _ in range(6)]
    sides = [[left, right] for left, right in sides if sorted(left) != sorted(right)]
    constants, amounts = [10 ** rng.uniform(-9, 9) for _ in sides], {name: rng.uniform(1, 3) for name in names}

    def side(species):
        terms = species if rng.random() < 0.5 else [f"{species.count(s)}{s}" for s in dict.fromkeys(species)]
        return rng.choice(["+", " + "]).join(terms) or rng.choice("0∅")

    def dashes():
        return rng.choice("-–−") * rng.randint(1, 3)

    lines = [f"{side(a)} {dashes()}{k!r}{dashes()}> {side(b)}" for (a, b), k in zip(sides, constants, strict=True)]
    lines += [f"initial {s} = {amounts[s]!r}" for s in names if any(s in a + b for a, b in sides)]
    model = read("\n".join(lines))
    rates = [k * math.prod(amounts[s] for s in left) for (left, _), k in zip(sides, constants, strict=True)]
    assert_allclose(model.rates(model.initial), rates, rtol=1e-14)
    assert model.stoichiometry.tolist() == [[b.count(s) - a.count(s) for s in model.species] for a, b in sides]


def random_formula(rng, depth):
    """Its text, and its value as a function of the names. Every divisor and base is positive."""
    if depth == 0:
        name = rng.choice(["A", "B", "A", "B", "k", "K", "2", "0.5"])
        return name, lambda values: values[name] if name in values else float(name)
    (a, f), (b, g) = random_formula(rng, depth - 1), random_formula(rng, rng.randrange(depth))
    return rng.choice(
        [
            (f"({a} + {b})", lambda v: f(v) + g(v)),
            (f"({a} - {b})", lambda v: f(v) - g(v)),
            (f"({a} - {b})", lambda v: f(v) - g(v)),
            (f"({a} * {b})", lambda v: f(v) * g(v)),
            (f"({a} / (K + ({b})^2))", lambda v: f(v) / (v["K"] + g(v) ** 2)),
            (f"({a} / (1 + (K/A)^k))", lambda v: f(v) / (1 + (v["K"] / v["A"]) ** v["k"])),
            (f"({a} * (1 - B/A))", lambda v: f(v) * (1 - v["B"] / v["A"])),
            (f"({a} * tanh({b}))", lambda v: f(v) * math.tanh(g(v))),
        ]
    )


@pytest.mark.parametrize("seed", range(60))
def test_splitting_keeps_the_net_rate_and_its_derivatives(read, seed):
    rng = random.Random(seed)
    text, law = random_formula(rng, 3)
    values = {name: rng.uniform(0.5, 3) for name in ("A", "B", "k", "K")}
    model = read(sbml(f"A -> ; {text}", "-> B; 1 - 2*A*B^2", values={"k": values["k"], "K": values["K"]}))
    q, lost = [values["A"], values["B"]], -model.changes[:, 0]
    assert -drift(model, q)[0] == pytest.approx(law(values), rel=1e-11, abs=1e-11)
    slopes = [*lost @ model.rates_by_species(q), *lost @ model.rates_by_parameter(q)]
    for name, slope in zip(["A", "B", *model.parameters], slopes, strict=True):
        up, down = (law(values | {name: values[name] + step}) for step in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-7)
    if not any("can be negative" in warning or "counting" in warning for warning in model.warnings):
        points = 10 ** np.random.default_rng(seed).uniform(-2, 2, (200, 2))
        assert (model.rates(points[model.admits(points)]) >= -1e-12).all()


@pytest.mark.parametrize("seed", range(30))
def test_conservation_laws_span_the_null_space(seed):
    rng = np.random.default_rng(seed)
    stoichiometry = rng.choice([-2, -1, 0, 0, 0, 1, 3], (rng.integers(1, 8), 7)).astype(float)
    laws = conservation_laws(stoichiometry)
    assert len(laws) == 7 - np.linalg.matrix_rank(stoichiometry) == (np.linalg.matrix_rank(laws) if len(laws) else 0)
    assert_allclose(stoichiometry @ laws.T, 0, atol=1e-9)
