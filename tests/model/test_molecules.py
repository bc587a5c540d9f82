"""One physical system gives the same molecules and times, however its file is written."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import N_A

import crnscape
from crnscape.errors import InputError
from crnscape.model.describe import describe
from crnscape.readers.load import loader
from tests.model.writing import from_antimony
from tests.support import ROOT

FILES = ROOT / "tests/models/files"
GIVEN = {"concentration_unit": "uM", "time_unit": "min"}

# The system, in molecules. X switches in a cell of 2 fL, and passes to the nucleus as N and to the membrane as R.
# Y and Z follow equations: Y is in the nucleus, and Z, a parameter, is a concentration in the cell.
LITRES = {"cell": 2e-15, "nucleus": 5e-16}
MOLECULES = {"X": 900.0, "N": 120.0, "R": 70.0, "Y": 45.0, "Z": 300.0}
HOMES = {"X": "cell", "N": "nucleus", "R": "membrane", "Y": "nucleus", "Z": "cell"}
JUMPS = [  # changes, and events per minute
    ({"X": 2}, "40 + 500*{Z}^2/(9e4 + {Z}^2) + {Y}"),
    ({"X": -1}, "0.7*{X}"),
    ({"X": -1, "N": 1}, "0.2*{X}"),
    ({"X": -1, "R": 1}, "1e-4*{X}*{N}"),
    ({"N": -1}, "1.5*{N}"),
    ({"R": -1}, "0.3*{R}"),
    ({"Y": 1}, "0.11*{R}"),
    ({"Y": -1}, "0.9*{Y}"),
    ({"Z": 1}, "0.25*{X}"),
    ({"Z": -1}, "0.8*{Z}"),
]


class Spelling:
    """The system as SBML, with seeded choices of every unit and of every way to state a quantity.

    If the units are not `declared`, concentrations are in µM, as the options then say, or by a factor in nM.
    """

    def __init__(self, seed, declared):
        self.random, self.declared = np.random.default_rng(seed), declared
        self.level = self.pick(2, 3)
        self.document = libsbml.SBMLDocument(self.level, 4 if self.level == 2 else self.pick(1, 2))
        self.model = self.document.createModel()
        self.settings, self.counts = {}, {}  # by variable, the formula for its molecules
        litres = self.pick(1, 1e-12, 1e-15)
        self.extent = self.pick(1, 1e-6 * N_A, 1e-21 * N_A) if declared else 1e-6 * N_A * litres
        self.sizes = {"membrane": self.pick(0.3, 5e4)}
        self.compartment("membrane", 2, self.pick("", self.unit("metre", 1e-6, 2)) if declared else "")
        for name in self.random.permutation(list(LITRES)).tolist():
            own = self.pick(litres, 1e-15, 1e-3) if declared else litres
            self.sizes[name] = LITRES[name] / own
            cubic = self.unit("metre", (own / 1000) ** (1 / 3), 3)
            self.compartment(name, 3, self.pick(self.unit("litre", own), cubic) if declared else "")
        for name in self.random.permutation(list("XNRY")).tolist():
            self.species(name)
        self.parameter()
        self.dynamics()
        self.text = libsbml.writeSBMLToString(self.document)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def unit(self, kind, multiplier, exponent=1, per_litre=False):
        definition = self.model.createUnitDefinition()
        definition.setId(f"unit{self.model.getNumUnitDefinitions()}")
        for part in [(kind, multiplier, exponent), ("litre", 1, -1)][: 1 + per_litre]:
            unit = definition.createUnit()
            unit.setKind(libsbml.UnitKind_forName(part[0]))
            unit.setMultiplier(part[1]), unit.setExponent(part[2]), unit.setScale(0)
        return definition.getId()

    def rule(self, rule, name, formula):
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(formula))

    def compartment(self, name, dimensions, unit):
        compartment = self.model.createCompartment()
        compartment.setId(name), compartment.setSize(self.sizes[name]), compartment.setConstant(False)
        compartment.setSpatialDimensions(dimensions), compartment.setUnits(unit)
        if self.pick(False, False, True):
            self.rule(self.model.createAssignmentRule(), name, f"{self.sizes[name]!r}*(1 + time)")
            self.settings["time"] = 0

    def species(self, name):
        home, species, amount = HOMES[name], self.model.createSpecies(), self.extent
        species.setId(name), species.setCompartment(home), species.setConstant(False)
        species.setBoundaryCondition(False), species.setHasOnlySubstanceUnits(self.pick(False, True))
        if name == "Y" and self.declared:
            amount = self.pick(amount, 1, 1e-9 * N_A)
        elif name in "NR" and self.level == 3 and self.pick(False, True):
            factor = self.model.createParameter()
            factor.setId(f"per_{name}"), factor.setValue(1000), factor.setConstant(True)
            species.setConversionFactor(factor.getId())
            amount /= 1000
        if self.declared:
            species.setSubstanceUnits(self.pick(self.unit("item", amount), self.unit("mole", amount / N_A)))
        if self.pick(False, True):
            species.setInitialAmount(MOLECULES[name] / amount)
        else:
            species.setInitialConcentration(MOLECULES[name] / amount / self.sizes[home])
        self.counts[name] = f"{amount!r}" if species.getHasOnlySubstanceUnits() else f"{amount!r}*{home}"

    def parameter(self):
        molar, parameter = self.pick(1e-6, 1e-9) if self.declared else 1e-6, self.model.createParameter()
        self.counts["Z"] = repr(molar * N_A * LITRES["cell"])
        parameter.setId("Z"), parameter.setValue(MOLECULES["Z"] / float(self.counts["Z"])), parameter.setConstant(False)
        if self.declared:
            parameter.setUnits(self.unit("mole", molar, per_litre=True))

    def dynamics(self):
        molecules = {name: f"({name}*{count})" for name, count in self.counts.items()}
        rates = [rate.format(**molecules) for _, rate in JUMPS]
        for k, (changes, _) in enumerate(JUMPS[:6]):
            reaction = self.model.createReaction()
            reaction.setId(f"J{k}"), reaction.setReversible(False), reaction.setFast(False)
            for name, change in changes.items():
                reference = reaction.createProduct() if change > 0 else reaction.createReactant()
                reference.setSpecies(name), reference.setStoichiometry(abs(change)), reference.setConstant(True)
            reaction.createKineticLaw().setMath(libsbml.parseL3Formula(f"({rates[k]})/{self.extent!r}"))
        for name, gain, loss in ("Y", *rates[6:8]), ("Z", *rates[8:]):
            self.rule(self.model.createRateRule(), name, f"{gain}/({self.counts[name]}) - {loss}/({self.counts[name]})")


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("seed", [*range(15), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(15, 120))])
def test_every_spelling_is_the_same_jump_process(read, seed, declared):
    """The same molecules, jumps and propensities make the same master equation, and so the same times."""
    spelling = Spelling(seed, declared)
    cell = spelling.pick("cell", None, "nucleus" if declared or "per_N" not in spelling.text else None)
    model = read(spelling.text, spelling.settings, compartment=cell, **({} if declared else GIVEN))
    assert model.units.compartment == (cell or "cell")
    volume = model.volume_for(f"{LITRES[cell or 'cell']} L")
    if cell == "nucleus":  # which then holds Z too
        return assert_allclose((model.initial * model.sizes * volume)[:4], [MOLECULES[s] for s in model.species[:4]])
    assert_allclose(model.initial * model.sizes * volume, [MOLECULES[name] for name in model.species])
    if declared:
        assert model.volume_for("declared") == pytest.approx(volume)

    counts = dict(zip(model.species, np.random.default_rng(seed).uniform(10, 1000, 5).tolist(), strict=True))
    propensities = volume * model.rates(np.array(list(counts.values())) / model.sizes / volume)
    for changes, rate in JUMPS:
        alike = (model.stoichiometry == [changes.get(name, 0) for name in model.species]).all(axis=1)
        expected = libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(rate.format(**counts)))
        assert propensities[alike].sum() == pytest.approx(expected, rel=1e-9), changes
    return None


def molecules(model, cell_volume="1 fL"):
    return dict(zip(model.species, model.initial * model.sizes * model.volume_for(cell_volume), strict=True))


@pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")
@pytest.mark.parametrize(
    ("name", "species"),
    [
        ("plain_cell.xml", "X"), ("growing_cell.xml", "X"), ("amounts_mixed.xml", "X"), ("membrane_no_units.xml", "X"),
        ("with_medium.xml", "X"), ("rate_rule_parameter.ant", "Y"), ("rate_rule_parameter_small.ant", "Y"),
    ],
)  # fmt: skip
def test_a_switch_at_one_micromolar_in_a_femtolitre(name, species):
    compartment = "cell" if "medium" in name else None
    model = loader(FILES / name, compartment=compartment, **GIVEN)({"time": 0} if "growing" in name else {})
    assert molecules(model)[species] == pytest.approx(602.214076)
    network = crnscape.heteroclinic_network(model, volumes=[model.volume_for("1 fL")])
    log_time = network.lifetimes["log_lifetime"].max()
    assert model.units.spoken(log_time) == "18 days"  # the exact time is 17.5 days
    assert np.exp(log_time) == pytest.approx(exact_minutes(), rel=0.1)  # the high state is shallow


def exact_minutes(volume=602.214076):
    """The mean passage time of the birth-death chain from the low state to the high one."""
    x = np.arange(3 * round(volume)) / volume
    births, deaths = volume * (6 + 6 * x**2), volume * (11 * x + x**3)
    weights = np.exp(np.cumsum([0, *np.log(births[:-1] / deaths[1:])]))
    return (np.cumsum(weights) / (births * weights))[round(volume) :].sum()


def test_without_units_an_unrelated_compartment_sets_no_noise_either():
    large, small = (loader(FILES / f"rate_rule_parameter{end}.ant")({}) for end in ("", "_small"))
    assert large.sizes[1] == small.sizes[1] == 1


@pytest.mark.parametrize("size", ["= 1", "= 1e-15", ":= 1e-15*(1 + time)"])
def test_a_parameter_with_no_unit_is_a_concentration_like_the_species(read, size):
    units = "unit substance = 1e-6 mole; unit volume = litre; "
    text = from_antimony(f"{units}species X in c; c {size}; X = 1; => X; c*Y; X => ; c*X; Y' = 2 - Y; Y = 1")
    model = read(text, {"time": 0} if "time" in size else {})
    assert molecules(model) == pytest.approx({"X": 602.214076, "Y": 602.214076})
    assert "Y is taken for a concentration in c" in describe(model)


@pytest.mark.parametrize("size", [1, 1e-15])
def test_the_unit_of_a_size_with_a_rate_rule_sets_no_noise(read, size):
    text = f"species X in c; c = {size}; c' = {size} - c; X = 1; => X; c; X => ; c*X"
    assert molecules(read(from_antimony(text), **GIVEN)) == pytest.approx({"X": 602.214076, "c": 602.214076})


def test_a_concentration_with_a_rate_rule_is_counted_at_the_size_that_time_is_frozen_at(read):
    text = from_antimony("species X in c; compartment c; c := 2 + time; X' = 1 - X; X = 1")
    assert molecules(read(text, {"time": 6}, **GIVEN))["X"] == pytest.approx(4 * 602.214076)
    assert "counted at the initial size" in read(text).warnings[0]


def test_the_cell_is_named_and_can_be_chosen():
    def load(**options):
        return loader(FILES / "with_medium.xml", **options)({})

    assert molecules(load()) == pytest.approx({"X": 6.02214076, "G": 1204.428152})
    assert "The cell: the compartment medium" in describe(load())
    assert "--compartment chooses another: cell" in load().units.remarks[0]
    assert molecules(load(compartment="cell").at({"initial.X": 2}))["X"] == pytest.approx(1204.428152)
    with pytest.raises(InputError, match="'cel' is no compartment. Did you mean cell"):
        load(compartment="cel")


def test_what_cannot_be_the_cell(read):
    with pytest.raises(InputError, match="'pm' is no volume.*The model has cell"):
        loader(FILES / "membrane_no_units.xml", compartment="pm")({})
    with pytest.raises(InputError, match="'cell' is no compartment"):
        read("0 <=> X, 1, 1", compartment="cell")
    membrane = read(from_antimony("species R in m; m = 3 um2; R = 1; => R; 1; R => ; R"), **GIVEN)
    with pytest.raises(InputError, match="No compartment is a volume.*--volume"):
        membrane.volume_for("1 fL")


@pytest.mark.parametrize(("kind", "expected"), [("species", [40, 10]), ("substanceOnly species", [40, 20])])
def test_a_model_that_counts_molecules(read, kind, expected):
    """The unit is that of the amounts, or of the numbers in the cell if the model has only concentrations."""
    text = f"{kind} X in c; species Y in n; c = 2; n = 0.5; X = 40; Y = 40; X -> Y; X - Y"
    model = read(from_antimony(text), concentration_unit="molecules")
    assert (list(molecules(model, "declared").values()), model.units.labels) == (expected, {"X": "molecules"})


def test_the_cell_need_not_hold_a_changing_species(read):
    text = "species R in m, $L in c; m = 3 um2; c = 2 fL; R = 1; L = 1; L => R; c*L; R => ; R"
    assert molecules(read(from_antimony(text), **GIVEN), "2 fL") == pytest.approx({"R": 3 * 602.214076})


def test_a_medium_that_only_collects_waste_is_not_the_cell(read):
    text = "species X in cell, W in medium; cell = 1; medium = 99; X = 1; W = 0; => X; 1; X => W; X"
    assert molecules(read(from_antimony(text), **GIVEN)) == pytest.approx({"X": 602.214076})


@pytest.mark.parametrize("options", [{}, {"concentration_unit": "nM"}])
def test_two_units_of_volume(options):
    model = loader(FILES / "mixed_volume_units.ant", **options)({})
    assert molecules(model, "2 pL") == pytest.approx({"X": 12044.28152, "Y": 3011.07038})
    assert_allclose(model.rates([20, 30]) @ model.changes, [-10, -20])


@pytest.mark.parametrize("options", [{}, {"concentration_unit": "nM"}, {"concentration_unit": "uM"}])
def test_a_reaction_between_two_units_of_volume_is_refused_by_their_names(read, options):
    model = read((FILES / "mixed_volume_units.ant").read_text() + "X => Y; c*X", **options)
    with pytest.raises(InputError, match="sizes are in pL and fL"):
        model.volume_for("2 pL")


def test_a_size_without_a_unit_shares_that_of_the_others(read):
    model = read((FILES / "mixed_volume_units.ant").read_text().replace("500 fL", "0.5"))
    assert molecules(model, "declared") == pytest.approx({"X": 12044.28152, "Y": 3011.07038})
    assert "n has no unit, and is taken in pL" in describe(model)


def test_a_reaction_between_two_units_is_refused_by_their_names_with_advice_that_works(read):
    text = from_antimony("species X in c = 10 nM, Y in c = 10 uM; c = 2 L; X -> Y; X - Y")
    with pytest.raises(InputError, match=r"\(nmol and µmol\).*--concentration-unit nM"):
        read(text).volume_for("1 fL")
    assert molecules(read(text, concentration_unit="nM")) == pytest.approx({"X": 6.02214076, "Y": 6.02214076})


def test_an_option_that_only_repeats_the_file_keeps_the_unit_of_a_membrane(read):
    text = from_antimony(
        "unit substance = 1e-6 mole; unit volume = litre; species X in c; substanceOnly species R in m; R has item;"
        "c = 1e-15; m = 3 um2; X = 1; R = 50; => X; c*R; X => ; c*X; => R; 50; R => ; R"
    )
    for options in {}, GIVEN:
        assert molecules(read(text, **options)) == pytest.approx({"X": 602.214076, "R": 50})


@pytest.mark.parametrize("more", ["", "X in c; c = 7"])
def test_antimony_in_nanomolar_with_no_unit_of_volume(read, more):
    model = read((FILES / "nM_no_compartment.ant").read_text() + more)
    assert (model.units.of("X"), molecules(model)["X"]) == ("nM", pytest.approx(6.02214076))
