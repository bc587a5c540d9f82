"""SBML beyond plain reactions: equations, time, events, algebraic rules and compartments that grow.

The files are written as Antimony, which is shorter, and translated by that library.
"""

import pytest
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.model.describe import describe
from tests.model.roadrunner_judge import assert_same_dynamics
from tests.model.writing import drift, from_antimony, math, sbml

DECAY = "species X in cell; cell = 2; X = 3; J: X => ; d*X; d = 0.5; "
KINDS = {
    "a parameter with a rate rule": (DECAY + "=> X; k; k' = X - 2*k; k = 1", {}),
    "a concentration with a rate rule": (DECAY + "species Y in cell; Y' = X - Y^2; Y = 4; => X; Y", {}),
    "an amount with a rate rule": (DECAY + "substanceOnly species Y in cell; Y' = X - Y; Y = 4; => X; Y", {}),
    "a boundary species with a rate rule": (DECAY + "species $Y in cell; Y' = 1 - X*Y; Y = 4; Y => X; Y", {}),
    "a rule that reads a reaction": (DECAY + "y' = J - y; y = 1; => X; y", {}),
    "rules within rules": (DECAY + "a := X/(1 + X); b := a^2 + cell; y' = b - a*y; y = 2*b; => X; y", {}),
    "two compartments": (DECAY + "species N in nucleus; nucleus = 0.1; N = 1; X -> 1.5 N; X - N/7", {}),
    "a conversion factor": (DECAY + "=> X; 1; X.conversionFactor = f; f = 3", {}),
    "a constant species": (DECAY + "const species E in cell; E = 7; E + X => 2 X; E*X/(1 + X^2)", {}),
    "a negative rate": (DECAY + "=> X; -2*X; => X; 1", {}),
    "pieces": (DECAY + "=> X; piecewise(1, X < 2.9, X, X < 5, 0) + max(X, 2.9) + factorial(3)", {}),
    "inverse functions": (DECAY + "=> X; arctan(X) + arcsin(X/4) + arccosh(1 + X)", {}),
    "a growing compartment": (DECAY + "cell' = X - cell; => X; cell", {"amounts": ["X"]}),
    "a size by a rule": (
        "species X in cell, $F in cell; compartment cell; cell := 1 + m; m' = X - m; m = 2; X = 3; F = 5;"
        "F => X; cell*F; X => ; X^2",
        {"amounts": ["X"]},
    ),
    "a constant species that is diluted": (
        "const species F in cell; species X in out; out = 2; cell' = X - cell; cell = 2; F = 5; X = 1;"
        "=> X; F; X => ; X",
        {},
    ),
    "an event that is switched off": (DECAY + "=> X; 1; on = 0; at (on == 1 && time > 1): X = 5", {}),
    "time in a rate": (DECAY + "=> X; 2 + sin(time)", {"until": 4}),
    "time in a size": (DECAY.replace("cell = 2", "cell := 2 + time") + "=> X; 1", {"until": 4, "amounts": ["X"]}),
    "a pulse": (DECAY + "=> X; k; k = 1; at (time > 1): k = 5; at (time > 3): k = k/2", {"until": 4}),
    "within a pulse": (DECAY + "=> X; k; k = 1; at (time > 1): k = 5; at (time > 3): k = 0", {"until": 2}),
    "a delayed event": (DECAY + "=> X; k; k = 1; t = 1; at 2 after time >= t: k = 5", {"until": 2}),
    "an input species": (DECAY + "species $S in cell; S = 0; S => X; S; at (time >= 1): S = 4", {"until": 2}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_libroadrunner_reads_it_alike(read, kind):
    text, options = KINDS[kind]
    sbml = from_antimony(text)
    assert_same_dynamics(read(sbml, {"time": options["until"]} if "until" in options else {}), sbml, **options)


def jumps(model):
    return {jump.name: jump.law for jump in model.jumps}


def test_terms_become_births_deaths_and_conversions(read):
    model = read(from_antimony("s' = 1 - b*s*i - s; i' = b*s*i - g*i; s = 1; i = 1; b = 3; g = 2"))
    assert jumps(model) == {"birth of s": "1", "s to i": "b*i*s", "death of s": "s", "death of i": "g*i"}
    assert "s, i is assumed" in model.assumptions[0]
    assert "give no noise, so it is assumed" in describe(model)


def test_a_dimer_takes_two_monomers(read):
    model = read(from_antimony("m' = -2*a*m^2 + 2*b*d; d' = a*m^2 - b*d; m = 4; d = 0; a = 1; b = 3"))
    assert model.stoichiometry.tolist() == [[-2, 1], [2, -1]]


def test_logistic_growth_is_birth_and_crowding(read):
    model = read(from_antimony("x' = r*x*(1 - x/K); x = 1; r = 2; K = 10"))
    assert (model.stoichiometry.tolist(), model.rates([5]).tolist()) == ([[1], [-1]], [10, 5])


def test_the_jumps_keep_a_total_that_the_equations_keep(read):
    model = read(from_antimony("a' = b - a/(1 + a); b' = 1 - 1/(1 + a) - b; a = 1; b = 2"))
    assert not (model.stoichiometry @ [1, 1]).any()
    assert_allclose(drift(model, [1, 2]), [1.5, -1.5])


def test_losses_that_a_total_ties_together_are_one_jump_and_a_catalyst_takes_no_part(read):
    text = "a' = 1 - a*b; b' = 1 - a*b; e' = f - e + e*x - e*x; f' = e - f; x' = y - e*x; y' = e*x - y"
    model = read(from_antimony(text + "; a = 1; b = 2; e = 1; f = 1; x = 1; y = 1"))
    assert jumps(model) == {
        "birth of a+b": "1", "death of a+b": "a*b", "f to e": "f", "e to f": "e", "x to y": "e*x", "y to x": "y",
    }  # fmt: skip


@pytest.mark.parametrize("text", ["x' = y; y' = -x; x = 1; y = 1", "y' = -y; y = -2"])
def test_a_variable_that_goes_negative_is_refused_by_name(read, text):
    with pytest.raises(InputError, match="y goes negative"):
        read(from_antimony(text))


@pytest.mark.parametrize("more", ["I := piecewise(1, time > 5, 0)", "I = 1; at (V > 30): V = -65"])
def test_a_negative_start_is_named_before_what_an_option_would_mend(read, more):
    with pytest.raises(InputError, match="V goes negative"):
        read(from_antimony(f"V' = I - (V + 65); V = -65; {more}"))


def test_a_new_value_that_takes_a_variable_below_zero_is_refused(read):
    model = read(from_antimony("x' = a - b*y - x; y' = 1 - y; a = 2; b = 1; x = 1; y = 1"))
    with pytest.raises(InputError, match="x goes negative"):
        model.at({"b": 2}).at({"b": 5})


def test_steady_states_in_time_are_refused_with_the_setting_that_freezes_it(read):
    text = from_antimony("=> X; time; X => ; X")
    with pytest.raises(InputError, match="--set time="):
        read(text).require_steady()
    model = read(text, {"time": 3})
    assert (model.parameters, model.at({"time": 5}).rates([1]).tolist()) == ({"time": 3}, [5, 1])


def with_clock(**parts):
    """The rate of the first reaction is `clock`, which is time itself, plus whatever the file calls time."""
    text = sbml("-> X; clock + other", "X -> ; X", **parts)
    return text.replace("<ci> clock </ci>", math("time").split("\n")[1]).replace("other", "time")


@pytest.mark.parametrize(
    ("parts", "setting", "rate"),
    [
        ({}, "time", 12),
        ({"values": {"other": 0}, "rules": {"other": "time"}}, "time", 12),
        ({"values": {"other": 1}}, "_time", 7),
        ({"values": {"other": 0}, "rules": {"other": "time/60"}}, "_time", 6.1),
    ],
)
def test_a_name_time_is_time_only_where_the_file_gives_it_no_other_meaning(read, parts, setting, rate):
    with pytest.raises(InputError, match=f"--set {setting}="):
        read(with_clock(**parts)).require_steady()
    model = read(with_clock(**parts), {setting: 6})
    assert (model.rates([0])[0], model.warnings) == (pytest.approx(rate), ())


def test_a_sweep_of_time_passes_the_events(read):
    model = read(from_antimony("=> X; k; X => ; X; k = 1; at (time >= 2): k = 5; at (time > 3): k = 7"), {"time": 0})
    assert [model.at({"time": time}).rates([0])[0] for time in (1, 2, 3, 4)] == [1, 5, 5, 7]


def test_a_new_value_of_an_input_replaces_its_events(read):
    model = read(from_antimony("=> X; k; X => ; X; k = 1; at (time > 2): k = 5*k"), {"time": 3})
    moved = model.at({"k": 2})
    assert (model.rates([0])[0], moved.rates([0])[0]) == (5, 2)
    assert "are replaced by the value set" in moved.warnings[0]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ("at (X > 5): k = 2", "a trigger depends on X.*--ignore-events"),
        ("at (time > 5): X = 2", "they change X, which is no input"),
        ("at (time > 5): k = X", "the value given to k depends on X"),
        ("at (sin(time) > 0): k = 2", "no plain comparison"),
        ("at (time > 5): k = 2; at (time > 5): k = 3", "at the same moment"),
    ],
)
def test_other_events_cannot_be_frozen(read, event, cause):
    model = read(from_antimony(f"=> X; k; X => ; X; k = 1; X = 0; {event}"))
    with pytest.raises(InputError, match=cause):
        model.at({"time": 7})
    with pytest.raises(InputError, match="--until.*--ignore-events") as refusal:
        model.require_steady()
    assert "--set time" not in refusal.value.cause


def test_an_algebraic_rule_is_solved_for_what_nothing_else_gives(read):
    model = read(from_antimony("=> X; 3*free; X => ; X; var free; 0 = 2*free + X - total; total = 10; X = 0"))
    assert (drift(model, [4]).tolist(), model.parameters) == ([5], {"total": 10})


def test_only_a_delay_of_zero_is_read(read):
    text = from_antimony("=> X; 1/(1 + delay(X, tau)); X => ; X; tau = 2; X = 0")
    with pytest.raises(InputError, match="a delay is not supported"):
        read(text)
    model = read(text, {"tau": 0})
    assert model.rates([3]).tolist() == [0.25, 3]
    with pytest.raises(InputError, match="a delay is not supported"):
        model.at({"tau": 1})


def test_a_factorial_follows_its_parameter_and_gives_it_no_false_sensitivity(read):
    model = read(from_antimony("=> X; k^n/factorial(n); X => ; X; n = 3; k = 6"))
    assert (model.rates([0])[0], model.at({"n": 2}).rates([0])[0], model.parameters) == (36, 18, {"k": 6})


def test_a_piece_that_is_not_a_number_is_a_gap(read):
    text = sbml("-> X; piecewise(1, X < 2, NaN)", "X -> ; X")
    assert "SBML leaves it undefined" in read(text).warnings[0]


def test_a_clock_that_a_rate_follows_for_ever_can_be_frozen_as_advised(read):
    text = from_antimony("=> X; 2 + t^2; X => ; X; t' = 1; t = 0")
    assert "--hold t --set initial.t=" in read(text).warnings[0]
    assert read(text, {"initial.t": 3}, hold=["t"]).rates([1]).tolist() == [11, 1]


def test_counters_and_waste_are_left_out_with_a_note(read):
    model = read(from_antimony("=> X; 2; X => W; X; total' = W; total = 0; X = 0; W = 0"))
    assert (model.species, model.warnings) == (("X",), ())
    assert "only pile up: W, total" in describe(model)


def test_a_clock_is_taken_at_its_limit_if_the_rates_level_off(read):
    model = read(from_antimony("=> X; 3*(1 - exp(-t)); X => ; X; t' = 1; t = 0; X = 0"))
    assert (model.species, model.rates([1]).tolist()) == (("X",), [3, 1])
    assert "t is a clock" in describe(model)


def test_a_clock_that_is_stopped_is_no_longer_late(read):
    model = read(from_antimony("=> X; 3*(1 - exp(-t)); X => ; X; t' = speed; speed = 1; t = 0; X = 0"))
    assert (model.species, model.at({"speed": 0}).species) == (("X",), ("X", "t"))
