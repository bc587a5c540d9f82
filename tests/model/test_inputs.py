"""Rates that read the time, their periods, events as they are read, and conditions."""

import json
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.model.describe import describe
from crnscape.model.model import Model
from crnscape.readers.conditions import condition
from tests.model.writing import from_antimony


@pytest.fixture
def driven(read):
    """Immigration at a given rate, and death."""

    def driven(rate, more="", parameters=None, **options):
        return read(from_antimony(f"=> X; {rate}\nX => ; X\nX = 1\n{more}"), parameters, **options)

    return driven


@pytest.mark.parametrize(
    ("rate", "more", "period"),
    [
        ("2 + sin(3*time + 1)", "", 2 * math.pi / 3),
        ("sin(time)^2", "", math.pi),
        ("3 + sin(time) + cos(1.5*time)", "", 4 * math.pi),
        ("3 + sin(time) + cos(2^0.5*time)", "", None),
        ("piecewise(2, rem(time, 24) < 12, 1)", "", 24),
        ("piecewise(2, rem(time + 3, 24) < 1e-6, 1)", "", 24),
        ("max(0, sin(pi*rem(time, 24)/13))", "", 24),
        ("time - 7*floor(time/7)", "", 7),
        ("2 + sin(time) + piecewise(1, time > 5e4 && time < 5e4 + 1e-3, 0)", "", None),
        ("2 + sin(time)*exp(-1e-9*time)", "", None),
        ("2 + sin(X*time)", "", None),
        ("1 + sin(c)", "c' = 2; c = 0", math.pi),
        ("u", "u = 1; n = 0; at time > n + 12: u = 0; at time > n + 24: u = 1, n = n + 24", 24),
        ("u", "u = 1; n = 1; at time > n: u = 3 - u, n = n + 1", 2),
        ("1 + c", "c' = 1; c = 0; at c >= 2.1: c = 0", 2.1),
        ("u", "u = 1; n = 1; at time > n: u = u + 1, n = n + 1", None),
        ("u", "u = 1; n = 1; at time > n && n < 200: u = 3 - u, n = n + 1", None),
        ("1", "n = 1; at time > n: X = X + 1, n = n + 1", None),
    ],
)
def test_the_period_is_read(driven, rate, more, period):
    model = driven(rate, more)
    assert model.period == (period and pytest.approx(period, rel=1e-11))
    assert (model.is_constant, model.is_steady) == (False, period is not None)


def test_events_that_repeat_become_the_same_rates(driven):
    model = driven("k*u", "k = 2; day = 3; u = 1; c' = 1; c = 0; at c > 8: u = day; at c >= 24: u = 1, c = 0")
    assert model.rates([0], [1, 9, 23, 25, 2409])[:, 0].tolist() == [2, 6, 6, 2, 6]
    assert_allclose(model.breakpoints(1, 40), [8, 24, 32], rtol=1e-9)
    assert model.rates([0])[0] == pytest.approx((8 * 2 + 16 * 6) / 24)
    assert list(model.parameters) == ["k"]  # the tape no longer knows how the rates move with `day`
    assert model.at({"day": 5}).rates([0], 9)[0] == 10
    assert len(model.with_all_species().events) == 2


def test_the_period_follows_the_parameters(driven, read):
    text = read("0 --1 + e*sin(2*pi*time/T)--> X\nX --1--> 0\nT = 6\ne = 0.5")
    for model in driven("1 + e*sin(2*pi*time/T)", "T = 6; e = 0.5"), text:
        assert (model.period, model.at({"T": 7}).period) == pytest.approx((6, 7))
        assert_allclose(model.rates([[2], [3]], [1.5, 4.5]), [[1.5, 2], [0.5, 3]])
        assert (model.at({"e": 0}).is_constant, model.at({"e": 0}).period) == (True, None)
        frozen = model.at({"time": 1.5})
        assert (frozen.is_constant, frozen.rates([0])[0], model.assumptions) == (True, 1.5, ())
        assert "frozen" in frozen.assumptions[0]
    with pytest.raises(InputError, match="negative at time"):
        text.at({"e": 2})


def test_a_period_that_is_given_is_checked(driven):
    hidden = "2 + sin(X + time^2/time)", "X*time - X*4*floor(time/4)"
    assert driven(hidden[1]).period is None
    assert driven(hidden[1], period=4).period == 4
    assert driven("2 + sin(time)", period=6.28319).period == pytest.approx(2 * math.pi, rel=1e-12)
    pulse = "2 + sin(pi*time) + piecewise(1, time > 50 && time < 50.001, 0)"
    for rate, period in (hidden[1], 3), (hidden[0], 6), ("2 + sin(time)", 6.3), (pulse, 2), ("1", -1), ("1", "day"):
        with pytest.raises(InputError, match="period"):
            driven(rate, period=period)


@pytest.mark.parametrize("more", ["u = 0; at time > 5: u = 4", "u := piecewise(4, time > 5 && time < 5.001, 0)"])
def test_a_law_is_split_for_every_value_that_an_input_takes(driven, more):
    model = driven("k*(u - X)", f"k = 2; {more}")
    later = model.frozen(5.0005, [4] * len(model.variables))
    for own, drift in (model.frozen(), -3), (later, 5):
        assert (own.rates([1]) >= 0).all()
        assert own.rates([1]) @ own.changes == drift


def test_what_is_computed_from_an_input_at_the_start_keeps_that_value(driven):
    model = driven("k + u", "u = 1; k = 10*u; at time > 1: u = 2")
    assert model.frozen(variables=[2]).rates([0])[0] == 12


def test_a_time_course_keeps_what_piles_up_and_shows_the_rules(read):
    model = read(
        from_antimony(
            "=> X; 2; X => W; X; X = 0; W = 0; y := 2*X + time; z := delay(X, 1); species $S = 3; m' = -X; m = 0"
        )
    )
    whole = model.with_all_species()
    assert (model.species, whole.species, whole.warnings) == (("X",), ("X", "W"), ())
    assert dict(zip(whole.observables, whole.observe([4, 0], 1), strict=True)) == {"y": 9, "S": 3}
    assert read("0 --> X, 1\nX --> W, 1").with_all_species().species == ("X", "W")


@pytest.mark.parametrize(("start", "kept"), [(100, ("X", "mass")), (0.1, ("X",))])
def test_a_time_course_keeps_a_balance_unless_it_goes_negative(read, start, kept):
    model = read(from_antimony(f"=> X; 2; X => ; X; X = 0; mass' = X - 2; mass = {start}"))
    assert (model.species, model.with_all_species().species) == (("X",), kept)


def test_a_species_that_only_a_trigger_reads_is_kept(read):
    model = read(from_antimony("=> X; k; X => W; X; X = 0; W = 0; k = 1; at W > 5: k = 2; at X > 3: n = 1; n = 0"))
    assert (model.species, len(model.events), list(model.variables)) == (("X", "W"), 1, ["k"])
    assert "several times" in model.assumptions[0]


def test_events_are_described_and_stored(driven):
    model = driven("1", "age' = 1; age = 0; split: at age > 30: X = X/2, age = 0").with_all_species()
    assert "split: at age > 30: X = X/2, age = 0" in describe(model)
    assert model.assumptions == ()
    for copy in Model.from_json(json.loads(json.dumps(model.to_json()))), pickle.loads(pickle.dumps(model)):
        assert (copy.events, copy.variables, copy.observables) == (model.events, model.variables, model.observables)


# Conditions


@pytest.fixture
def pair(read):
    return read("0 --k--> u\n0 --k--> v\nu --> 0, 1\nv --> 0, 1\nk = 3")


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("u >= 4", lambda u, v: u >= 4),
        ("u > v and v < k or u = 0", lambda u, v: u > v and v < 3 or u == 0),
        ("not (u ≥ 2 && v != 1)", lambda u, v: not (u >= 2 and v != 1)),
        ("not 1 < u <= 3", lambda u, v: not 1 < u <= 3),
        ("((u + v)*2 > 7) and not (u > 4 or (v^2 == 9))", lambda u, v: u + v > 3.5 and not (u > 4 or v == 3)),
        ("(u + 1)/v > 2", lambda u, v: u + 1 > 2 * v),
    ],
)
def test_a_condition_holds_where_python_says(pair, text, truth):
    q = np.stack(np.meshgrid(np.arange(6), np.arange(6)), axis=-1).reshape(-1, 2)
    parsed, expected = condition(text, pair), np.array([truth(*row) for row in q])
    assert (parsed.holds(q) == expected).all()
    assert (expected[parsed.margin(q) > 0]).all() and not expected[parsed.margin(q) < 0].any()


def test_no_lattice_point_is_missed_by_rounding(pair):
    for volume in range(10, 500, 10):
        n = np.arange(volume)
        q = np.column_stack([n, 7 * volume // 10 - n]) * (1 / volume)
        assert (condition("u >= 0.3", pair).holds(q) == (10 * n >= 3 * volume)).all()
        assert (condition("u > 0.3", pair).holds(q) == (10 * n > 3 * volume)).all()
        assert condition("u + v == 0.7", pair).holds(q).all()


def test_a_margin_has_its_derivatives(pair):
    parsed = condition("u^2*v < k", pair)
    assert parsed.margins([2, 5]).tolist() == [-17]
    assert parsed.gradients([2, 5]).tolist() == [[-20, -4]]
    assert parsed.hessians([2, 5]).tolist() == [[[-10, -4], [-4, 0]]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("U > 3", "Did you mean u"),
        ("u", "at its end"),
        ("", "at its end"),
        ("u > 3 and", "at its end"),
        ("(u > 3", "at its end"),
        ("u > 3 v", "at 'v'"),
        ("u > 1,5", "at ','"),
        ("u > 1/0", "divides by zero"),
        ("2 > 1", "no species"),
        ("k > 1", "no species"),
        ("__import__('os') > 1", "no function"),
        ("(" * 500 + "u > 1" + ")" * 500, "nested"),
        (" and ".join(f"(u > {k} or v > {k})" for k in range(30)), "the limit"),
        (3, "is text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_condition_is_refused_with_its_cause(pair, text, cause):
    with pytest.raises(InputError, match=cause):
        condition(text, pair)
