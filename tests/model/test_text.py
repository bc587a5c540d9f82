"""Reaction text: the notation, its names, and what it refuses."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crnscape.errors import CrnscapeWarning, InputError
from crnscape.model.describe import describe
from crnscape.model.model import Model
from crnscape.readers.load import load, loader
from tests.model.writing import drift
from tests.support import MODELS


def test_the_notation(read):
    model = read(
        "# a comment\nk = 1/441\n0 --2648/49--> X1\nX1 + 2 X2 --k--> 3X2\nX1 ---1.5e-3-> 0\ninitial X1 = 4 # so"
    )
    assert model.species == ("X1", "X2")
    assert model.stoichiometry.tolist() == [[1, 0], [-1, 1], [-1, 0]]
    assert_allclose(model.rates([2, 3]), [2648 / 49, 18 / 441, 3e-3], rtol=1e-15)
    assert set(model.parameters) == {"k", "r1.k", "r3.k"}
    assert model.initial.tolist() == [4, 0]
    assert all(jump.mass_action for jump in model.jumps)


@pytest.mark.parametrize(
    "line",
    [
        "2E1 --3--> ∅",
        "E1+E1-3>0",
        "2 E1 -- 3 --> 0",
        "2*E1 —3→ 0",
        "\t2 E1 −−30e−1––> Ø",
        "2 E1 -----6/2-> 0",
        "2E1-+3.->0",
    ],
)
def test_ways_to_write_one_reaction(read, line):
    model = read(line)
    assert (model.species, model.stoichiometry.tolist(), model.rates([5]).tolist()) == (("E1",), [[-2]], [75])


@pytest.mark.parametrize(
    "name", ["E", "I", "S", "lambda", "id", "initial", "model", "nan", "e3", "α", "é_2", "X₁", "_"]
)
def test_any_name_serves_for_a_species_or_a_constant(read, name):
    assert read(f"{name} --2--> 0\n0 --1--> {name}\ninitial {name} = 3").species == (name,)
    assert read(f"{name} = 2\nQ --{name}--> 0").parameters == {name: 2}


def test_settings_reach_every_kind_of_name(read):
    text = (
        "a = 1\nb = a\nc = 7\nA --b--> B\nB --2--> A\nE + B --a--> E + A\ninitial A = c\ninitial B = 0\ninitial E = 2"
    )
    model = read(text, {"a": 3, "r2.k": 5, "initial.B": 4, "initial.E": 10})
    assert model.species == ("A", "B")
    assert model.rates([1, 1]).tolist() == [3, 5, 30]
    assert model.initial.tolist() == [7, 4]
    by = dict(zip(model.parameters, model.rates_by_parameter([1, 1]).T.tolist(), strict=True))
    assert by == {"a": [1, 0, 10], "c": [0] * 3, "r2.k": [0, 1, 0], "initial.B": [0] * 3, "initial.E": [0, 0, 3]}
    assert model.initial_by_parameter()[0, list(model.parameters).index("c")] == 1
    assert read(text, {"b": 9}).rates([1, 1]).tolist() == [9, 2, 2]


def test_a_setting_supplies_what_the_file_lacks(read):
    model = read("A --k--> B\nB --1--> A", {"k": 2, "initial.A": 3})
    assert (model.rates([1, 0]).tolist(), model.initial.tolist()) == ([2, 0], [3, 0])
    assert "No initial value is given for B" in model.warnings[0]


def test_a_zero_rate_constant_is_legal_and_has_a_sensitivity(read):
    model = read("0 --0--> X\nX --1--> 0")
    assert (model.rates([2]).tolist(), model.rates_by_parameter([2])[0].tolist()) == ([0, 2], [1, 0])


def test_holding_a_species(read):
    text = "F --2--> X\nX --1--> W\ninitial F = 3"
    model = read(text, hold=["F", "W"])
    assert (model.species, drift(model, [1]).tolist(), model.warnings) == (("X",), [5], ())
    assert "initial.F" in model.parameters


def test_a_waste_product_is_left_out_unless_a_total_bounds_it(read):
    model = read("0 --1--> X\nX --1--> W")
    assert (model.species, model.stoichiometry.tolist(), model.warnings) == (("X",), [[1], [-1]], ())
    assert "only pile up: W" in model.notes[0]
    closed = read("X --1--> W\ninitial X = 1\ninitial W = 0")
    assert (closed.species, closed.warnings) == (("X", "W"), ())


def test_load_raises_the_doubts_as_warnings(tmp_path):
    (tmp_path / "waste.crn").write_text("0 --1--> W")
    with pytest.warns(CrnscapeWarning, match="--hold W"):
        load(tmp_path / "waste.crn")


def test_a_setting_without_effect_is_named(read):
    assert "Setting spare has no effect" in read("spare = 1\n0 <=> X, 1, 1", {"spare": 2}).warnings[0]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("X --1--> 0\nX --> 0", 2, "rate constant is missing"),
        ("X --k--> 0\n\nk = -1", 3, "cannot be negative"),
        ("X --(-1)--> 0", 1, "is negative"),
        ("X -- -1 --> 0", 1, "is negative"),
        ("X --1,5--> 0", 1, "decimal comma"),
        ("k = 1,000\nX --k--> 0", 1, "decimal comma"),
        ("k_on = 1\nX --kon--> 0", 2, "Did you mean k_on"),
        ("X --1/0--> 0", 1, "divides by zero"),
        ("X --1e999--> 0", 1, "beyond the range"),
        ("X --1e-999--> 0", 1, "beyond the range"),
        ("X --2*k--> 0", 1, "the constant 'k' has no value"),
        ("X <--1--> Y", 1, "each direction"),
        ("X --1--> Y --1--> 0", 1, "more than one arrow"),
        ("X --1-->", 1, "right side is blank"),
        ("X Y --1--> 0", 1, "cannot read 'X Y'"),
        ("0.5 X --1--> 0", 1, "whole number"),
        ("½X --1--> 0", 1, "cannot read"),
        ("101 X --1--> 0", 1, "from 1 to 100"),
        ("k = 1\nk = 2\nX --k--> 0", 2, "another value, on line 1"),
        ("a = b\nb = a\nX --a--> 0", 2, "defined by itself"),
        ("X = 4\nX --1--> 0", 1, "initial X"),
        ("X1 --1--> 0\ninitial x1 = 1", 2, "Did you mean X1"),
        ("X --1--> 0\ninitial X = -1", 2, "cannot be negative"),
        ("E + X --1--> E", 1, "initial E"),
        ("My model\nX --1--> 0", 1, "comment begins with #"),
        ("A --1--> 2 B\n2 B --1--> A", None, "2 A + B is conserved"),
        ("E + S --1--> C\nC --1--> E + S\ninitial E = 1", None, "S + C is conserved"),
        ("# nothing", None, "no reactions"),
        ("X --1--> X", None, "no reaction changes a species"),
    ],
)
def test_bad_text_names_the_file_the_line_and_the_cause(read, text, line, cause):
    with pytest.raises(InputError) as caught:
        read(text)
    assert cause in caught.value.cause
    assert (caught.value.line, caught.value.file.name) == (line, "model.dat")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"K0": 1}, "Did you mean k0"),
        ({"X1": 1}, "Did you mean initial.X1"),
        ({"d": -1}, "cannot be negative"),
        ({"d": float("nan")}, "finite number"),
        ({"d": "fast"}, "finite number"),
        ({"initial.X1": -1}, "cannot be negative"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(InputError, match=cause):
        load("schlogl2", settings)


def test_bundled_models_are_found_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "selkov").mkdir()  # such as the results of an earlier run
    assert load("selkov").to_json() == load("selkov.crn").to_json() == load(MODELS / "selkov.crn").to_json()
    with pytest.raises(InputError, match="no such file.*schlogl2"):
        load("schlogl7")
    with pytest.raises(InputError, match="folder"):
        load(tmp_path)


def test_a_sweep_equals_single_loads_and_shares_its_laws():
    sets = [{"d": d} for d in (0, 0.1, 0.2)]
    models = list(map(loader("schlogl2"), sets))
    assert [model.to_json() for model in models] == [load("schlogl2", settings).to_json() for settings in sets]
    assert models[0].laws is models[2].laws


def test_a_model_survives_json():
    model = load("exchange")
    copy = Model.from_json(json.loads(json.dumps(model.to_json())))
    assert describe(copy) == describe(model)
    assert np.array_equal(copy.rates([3, 4]), model.rates([3, 4]))


def test_the_description_has_species_jumps_totals_and_parameters():
    lines = [" ".join(line.split()) for line in describe(load("exchange")).split("\n")]
    assert {"W initially 12", "r3: 2 X + W -> 3 X r3.k*X^2*W", "W + X = 12", "r2.k = 10.5"} <= set(lines)


def test_reaction_text_needs_no_heavy_library():
    code = "import sys; from crnscape.readers.load import load; load('selkov'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "crnscape.readers.text.syntax" in modules
    assert not {"sympy", "libsbml", "antimony"} & set(modules)
