"""Real units: their spellings, what files declare, and the molecules that a cell then holds."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import N_A

from crnscape.errors import InputError
from crnscape.model import spelling
from crnscape.model.describe import describe
from crnscape.model.units import Units
from tests.model.writing import from_antimony, sbml

TEXT = "0 <=> X, 1, 1\ninitial X = 5"
NANOMOLAR = "unit substance = 1e-9 mole; unit volume = litre; unit time_unit = 3600 second\n"


def molecules(model, cell_volume):
    return model.initial * model.sizes * model.volume_for(cell_volume)


@pytest.mark.parametrize(
    "text",
    [
        *("2 fL", "2fl", "2 FL", "2 femtoliters", "0.002 pL", "2e-15 L", "2×10^-15 litres", "2·10⁻¹⁵ l", "2000 aL"),
        *("2 µm³", "2 μm3", "2 um^3", "2um**3", "2 cubic microns", "2e-18 m^3", "2e-12 cm³", "2e-12 mL"),
    ],
)
def test_spellings_of_two_femtolitres(text):
    assert spelling.litres(text) == pytest.approx(2e-15, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("texts", "name", "per_litre"),
    [
        (["nM", "nm", "NM", "nmol/L", "nmol l^-1", "nanomolar", "pmol/mL", "1e-9 M"], "nM", 1e-9 * N_A),
        (["uM", "µM", "μM", "micromole per litre", "mmol/m^3"], "µM", 1e-6 * N_A),
        (["M", "molar", "mol/dm³"], "M", N_A),
        (["molecules/um^3", "copies per fL"], "molecules/fL", 1e15),
    ],
)
def test_spellings_of_concentrations(read, texts, name, per_litre):
    for text in texts:
        model = read(TEXT, concentration_unit=text)
        assert (model.units.of("X"), model.volume_for("1 L")) == (name, pytest.approx(per_litre))


@pytest.mark.parametrize(
    ("text", "name", "seconds"),
    [("sec", "s", 1), ("ms", "ms", 1e-3), ("Minutes", "min", 60), ("hr", "h", 3600), ("20 min", "20 min", 1200)],
)
def test_spellings_of_times(read, text, name, seconds):
    units = read(TEXT, time_unit=text).units
    assert (units.time, units.seconds) == (name, seconds)


@pytest.mark.parametrize("text", ["2", "2 fM", "2 um", "2 um^2", "-1 fL", "0 fL", "1,5 fL", "1e999 L", ""])
def test_what_is_no_volume(read, text):
    with pytest.raises(InputError, match="is not a volume"):
        read(TEXT, concentration_unit="nM").volume_for(text)


@pytest.mark.parametrize("option", [{"time_unit": "m"}, {"time_unit": "nM"}, {"concentration_unit": "mg/mL"}])
def test_what_is_no_unit_of_its_kind(read, option):
    with pytest.raises(InputError, match="Write it like") as caught:
        read(TEXT, **option)
    assert "model.dat" not in str(caught.value)


@pytest.mark.parametrize("size", [1, 1e-15, 7])
def test_the_molecules_in_a_cell_do_not_depend_on_the_files_own_size(read, size):
    model = read(from_antimony(f"{NANOMOLAR}species X in cell; cell = {size}; X = 5; => X; cell; X => ; cell*X"))
    assert (model.units.of("X"), model.units.time) == ("nM", "h")
    assert_allclose(molecules(model, "2 fL"), 5e-9 * 2e-15 * N_A)
    assert_allclose(molecules(model, "declared"), 5e-9 * size * N_A)


def test_the_cell_volume_is_that_of_the_largest_compartment_with_a_changing_species(read):
    text = (
        f"{NANOMOLAR}species C in cytosol, N in nucleus, $F in medium; cytosol = 4; nucleus = 1; medium = 1000;"
        "C = 5; N = 5; F = 1; F => C; F; C -> N; C - N; N => ; N"
    )
    in_cytosol = 5e-9 * 8e-15 * N_A
    assert_allclose(molecules(read(from_antimony(text)), "8 fL"), [in_cytosol, in_cytosol / 4])
    assert_allclose(molecules(read(from_antimony(text), concentration_unit="uM"), "8 aL"), [in_cytosol, in_cytosol / 4])


def test_a_size_that_is_set_moves_the_files_own_volume(read):
    text = f"{NANOMOLAR}substanceOnly species X in cell; cell = 2; X = 5; => X; 1; X => ; X"
    model = read(from_antimony(text))
    assert [model.at({"cell": size}).units.litres for size in (3, 4)] == pytest.approx([3, 4])


def test_a_model_that_counts_molecules_has_its_own_size(read):
    model = read(TEXT, concentration_unit="molecules")
    assert model.volume_for("declared") == 1
    with pytest.raises(InputError, match="use --cell-volume declared"):
        model.volume_for("1 fL")


def test_unknown_units_are_never_guessed(read):
    for model in read(TEXT), read(sbml("-> X; 1", "X -> ; X", level=3)):
        assert (model.units.of("X"), model.units.time, model.units.spoken(math.log(1234))) == ("", "", "1,230")
        with pytest.raises(InputError, match="--concentration-unit nM"):
            model.volume_for("1 fL")


def test_the_defaults_of_level_2_are_shown_as_defaults(read):
    text = sbml("-> X; 1", "X -> ; X", level=2)
    model = read(text)
    assert all(part in describe(model) for part in ("Moles are only", "Seconds are only", "1 L is usually"))
    assert "probably a default" in model.volume_warnings(model.volume_for("declared"))[0]
    given = read(text, concentration_unit="nM", time_unit="min")
    assert (given.units.remarks, given.volume_warnings(given.volume_for("1 pL"))) == ((), [])


def test_the_defaults_of_copasi_are_shown_as_defaults(read):
    text = "unit substance = 1e-3 mole; unit volume = 1e-3 litre; species X in cell; cell = 1; => X; 1; X => ; X"
    assert "COPASI's default" in describe(read(from_antimony(text)))


def test_a_declared_unit_that_is_replaced_is_named_and_nothing_is_converted(read):
    text = from_antimony(f"{NANOMOLAR}species X in cell; cell = 1; X = 5; => X; 1; X => ; X")
    model = read(text, concentration_unit="uM", time_unit="min")
    assert all(part in describe(model) for part in ("nM, is replaced", "h, is replaced", "initially 5 µM"))


@pytest.mark.parametrize(
    ("unit", "state", "advice"),
    [("M", 10, "far more than a cell"), ("M", 0.01, "too crowded"), ("mM", 900, "too crowded"), ("aM", 1, "No time")],
)
def test_absurd_numbers_of_molecules(read, unit, state, advice):
    model = read(TEXT, concentration_unit=unit)
    (warning,) = model.volume_warnings(model.volume_for("1 pL"), [[state]])
    assert advice in warning
    assert "--concentration-unit" in warning


def test_a_system_size_that_gives_fair_numbers_gets_no_warning_whatever_the_unit(read):
    assert read(TEXT, concentration_unit="M").volume_warnings(600, [[3]]) == []


@pytest.mark.parametrize(
    ("minutes", "said"),
    [
        (1e-4, "6 milliseconds"), (1 / 60, "1 second"), (99, "99 minutes"), (180, "3 hours"), (23_282, "16 days"),
        (5 * 525_960, "5 years"), (525_960e9, "1e9 years"), (np.inf, "for ever"), (np.nan, ""),
    ],
)  # fmt: skip
def test_times_as_people_say_them(minutes, said):
    assert Units("min", 60).spoken(math.log(minutes)) == said


def test_a_time_beyond_the_range_of_floats():
    assert Units().spoken(1000 * math.log(10) + math.log(2.5)) == "2.5e1000"
