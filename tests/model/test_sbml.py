"""SBML's semantics. The expected numbers are worked out from the specification."""

import math as maths

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.model.describe import describe
from crnscape.readers.load import loader
from tests.model.writing import drift, math, sbml

levels = pytest.mark.parametrize("level", [2, 3])


@levels
def test_amounts_and_concentrations_in_two_compartments(read, level):
    species = {
        "A": {"initialAmount": 6},
        "B": {"compartment": "nucleus", "initialConcentration": 8},
        "C": {"compartment": "nucleus", "initialConcentration": 4, "hasOnlySubstanceUnits": True},
    }
    text = sbml("A -> B; cell*A", "B -> 2 C; 5*B", level=level, species=species, sizes={"cell": 2, "nucleus": 0.25})
    model = read(text)
    assert (model.sizes, model.initial.tolist()) == ((2, 0.25, 1), [3, 8, 1])
    assert model.rates([3, 2, 1]).tolist() == [6, 10]
    assert drift(model, [3, 2, 1]).tolist() == [-3, -16, 20]
    assert "8 A + B + 2 C = 34" in describe(model)

    assert not {"cell", "nucleus"} & set(model.parameters)
    resized = read(text, {"cell": 3, "initial.B": 1})
    assert (resized.sizes, resized.initial.tolist()) == ((3, 0.25, 1), [2, 1, 1])


def test_a_size_that_scales_no_jump_is_a_parameter(read):
    species = {"X": {"initialAmount": 1, "hasOnlySubstanceUnits": True}}
    model = read(sbml("-> X; cell", "X -> ; X", species=species, sizes={"cell": 7}))
    assert (model.parameters, model.sizes) == ({"cell": 7}, (1,))


def test_what_a_size_is_computed_from_has_no_sensitivity(read):
    text = sbml("-> X; k*r", "X -> ; X", values={"r": 2, "k": 1}, starts={"cell": "r^3"})
    assert (read(text).sizes, read(text, {"r": 3}).sizes, read(text).parameters) == ((8,), (27,), {"k": 1})


@levels
def test_local_parameters_shadow_global_names(read, level):
    text = sbml("-> X; k*X; k = 2; X = 5", "X -> ; k*X", level=level, values={"k": 3})
    assert read(text).rates([7]).tolist() == [10, 21]
    model = read(text, {"J0.k": 4, "k": 1})
    assert (model.rates([7]).tolist(), model.parameters) == ([20, 7], {"k": 1, "J0.k": 4, "J0.X": 5})


@levels
def test_functions_rules_and_initial_assignments(read, level):
    text = sbml(
        "-> X; hill(active, twice)",
        "X -> ; first*X + J0/2",
        level=level,
        functions={"square": "lambda(X, X*X)", "hill": "lambda(K, X, square(K)/(square(K) + square(X)))"},
        species={"X": {"initialConcentration": 5}},
        values={"K": 1, "twice": None, "active": None, "first": 99, "shown": None},
        rules={"active": "X/twice", "shown": "X*time"},
        starts={"twice": "2*K", "first": "active + time"},
    )
    model = read(text)
    assert model.parameters == {"K": 1, "initial.X": 5}
    assert_allclose(model.rates([8]), [0.8, 2.5 * 8 + 0.4])
    assert_allclose(model.rates_by_parameter([8])[0], [-4 * 4 / 25, 0])  # of 4/(4 + K⁴)
    assert_allclose(read(text, {"K": 2}).rates([12])[0], 9 / 25)
    assert_allclose(read(text, {"twice": 4}).rates([12])[0], 9 / 25)
    assert_allclose(read(text, {"initial.X": 2}).rates([8])[1], 8.4)
    replaced = read(text, {"active": 2})
    assert replaced.rates([8])[0] == 0.5
    assert "rule for active is replaced" in replaced.warnings[0]


def test_a_total_follows_the_parameter_that_gives_it(read):
    text = sbml("A -> B; A", "B -> A; B", values={"total": 10}, starts={"A": "total - B"})
    model = read(text)
    assert (model.initial.tolist(), model.parameters) == ([9, 1], {"total": 10, "initial.B": 1})
    assert model.initial_by_parameter().tolist() == [[1, -1], [0, 1]]
    assert read(text, {"initial.A": 3}).initial.tolist() == [3, 1]
    with pytest.raises(InputError, match="initial value of A is -0.5"):
        read(text, {"total": 0.5})


@levels
def test_species_that_do_not_change(read, level):
    species = {
        "S": {"boundaryCondition": True, "initialConcentration": 2},
        "E": {"initialConcentration": 3},
        "M": {"constant": True, "initialAmount": 10},
        "W": {"boundaryCondition": True, "initialConcentration": None},
        "both": {"initialConcentration": None},
    }
    options = {"level": level, "species": species, "sizes": {"cell": 2}, "rules": {"both": "S + X"}}
    text = sbml("S + E -> X + E; S*E*M", "X -> W; X*both", "S -> W; 1", **options)
    model = read(text)
    assert (model.species, model.rates([4]).tolist()) == (("X",), [30, 24])
    assert model.parameters == {"initial.S": 2, "initial.E": 3, "initial.M": 5}
    assert "J2 changes no species" in describe(model)
    assert read(text, {"initial.S": 4}).rates([4]).tolist() == [60, 32]


def test_a_dummy_source_and_a_sink_are_left_out_and_can_be_held(read):
    text = sbml("source -> X; 2", "X -> degraded; X")
    model = read(text)
    (warning,) = model.warnings
    assert (model.species, drift(model, [5]).tolist()) == (("X",), [-3])
    assert "false conserved total" in warning
    assert "--hold source" in warning
    assert "only pile up: degraded" in describe(model)
    model = read(text, hold=["source", "degraded"])
    assert (model.species, drift(model, [5]).tolist(), model.warnings) == (("X",), [-3], ())


def test_an_initial_value_that_a_simulation_left_just_below_zero(read):
    model = read(sbml("A -> B; A - B", species={"B": {"initialConcentration": -1e-26}}))
    assert model.initial.tolist() == [1, 0]
    assert "B, -1e-26, is taken as 0" in model.warnings[0]


def test_a_rate_that_drains_an_absent_species_is_named(read):
    assert "not zero without X" in read(sbml("-> X; 1", "X -> ; 1 + X")).warnings[0]


def test_names_are_suggested_by_label_and_by_reaction(read):
    text = sbml("-> s1; kcat; kcat = 1", "s1 -> ; s1", species={"s1": {"name": "LacI"}})
    with pytest.raises(InputError, match="Did you mean J0.kcat"):
        read(text, {"kcat": 2})
    with pytest.raises(InputError, match="Did you mean initial.s1"):
        read(text, {"initial.LacI": 2})
    with pytest.raises(InputError, match="Did you mean s1"):
        read(text, hold=["LacI"])


def by_formula(text, formula):
    reference = '<speciesReference species="X" stoichiometry="7"'
    return text.replace(
        reference + "/>",
        f'<speciesReference species="X"><stoichiometryMath>{math(formula)}</stoichiometryMath></speciesReference>',
    ).replace(reference, '<speciesReference id="burst" species="X"')


@levels
def test_a_stoichiometry_given_by_a_formula(read, level):
    def text(formula):
        rules = {"burst": formula} if level == 3 else None
        return by_formula(sbml("-> 7 X; 1", "X -> ; X", level=level, values={"n": 2}, rules=rules), formula)

    assert read(text("2*n")).stoichiometry.tolist() == [[4], [-1]]
    assert read(text("2*n"), {"n": 3}).stoichiometry.tolist() == [[6], [-1]]
    assert "not whole" in read(text("n/4")).warnings[0]
    with pytest.raises(InputError, match="stoichiometry of X varies with X"):
        read(text("n*X"))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("exp(X) + ln(X) + log10(X) + log(2, X)", maths.exp(3) + maths.log(3) + maths.log10(3) + maths.log2(3)),
        ("sqrt(X) + root(3, X) + X^X + 2^-X", 3**0.5 + 3 ** (1 / 3) + 27 + 1 / 8),
        ("abs(1 - X) + floor(X/2) + ceil(X/2)", 5),
        ("tanh(X) + sinh(X) + cosh(X)*sech(X) + coth(X)", maths.tanh(3) + maths.sinh(3) + 1 + 1 / maths.tanh(3)),
        ("9 + sin(X) + cos(X) + tan(X)^2", 9 + maths.sin(3) + maths.cos(3) + maths.tan(3) ** 2),
        ("pi + exponentiale + 1e-3 + avogadro/1e23", maths.pi + maths.e + 0.001 + 6.02214179),
        ("piecewise(1, X < 3, 2, X <= 3, 4)", 2),
        ("piecewise(1/(X - 3)^2, X != 3, 7)", 7),
        ("piecewise(1, X > 1 && X >= 4, 2, X == 3 || false, 4)", 2),
        ("piecewise(1, !(1 < X < 5), 2, xor(X > 1, X > 2), 4)", 4),
        ("24/X/2/2 - 1 - (1 - X) - -1", 4),
    ],
)
def test_mathematics(read, formula, value):
    assert_allclose(drift(read(sbml(f"-> X; {formula}")), [3]), [value], rtol=1e-14)


def test_the_mathematics_of_level_3_version_2(read):
    text = sbml("-> X; max(1, X, 2) + 10*min(X, 5) + 100*rem(11, X) + 1000*quotient(11, X)")
    text = text.replace("version1", "version2").replace('version="1">', 'version="2">').replace(' fast="false"', "")
    assert drift(read(text), [3]).tolist() == [3233]


@pytest.mark.parametrize(
    ("formula", "slope"),
    [
        ("1/(1 + (K/X)^n)", 0),
        ("1/(1 + (X/K)^-n)", 0),
        ("1/(1 + (X/K)^m)", 0),
        ("1/(1 + K^n/X^n)", 0),
        ("1/(1 + K/X)", 0.5),
        ("1/(1 + K/X + (K/X)^2*X)", 1 / 6),
        ("X*(1 + K/X)", 1),
        ("(X/K)^one/(1 + (X/K)^one)", 0.5),
    ],
)
def test_derivatives_are_finite_at_zero(read, formula, slope):
    model = read(sbml(f"-> X; {formula}", values={"K": 2, "n": 2.5, "m": -2.5, "one": 1}))
    assert_allclose(model.rates_by_species([0]), [[slope]])
    assert np.isfinite(model.rates_by_parameter([0])).all()


@pytest.mark.parametrize("term", ["X*Y/(X + Y)", "1/(1/X + 1/Y)", "X*X/(X + X^3)", "X^n*Y/(X^n + Y^n)", "X^n/X^one"])
def test_a_basal_rate_survives_beside_a_term_that_is_zero_over_zero(read, term):
    model = read(sbml(f"-> X; 3 + {term}", "-> Y; 1", "Y -> ; X*Y", values={"n": 2.5, "one": 1}))
    assert model.rates([0, 0])[0] == 3


DECAY = sbml("-> X; k", "X -> ; X", values={"k": 2})
EVENT = f"""<listOfEvents><event id="pulse" useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{math("time > 1")}</trigger><listOfEventAssignments>
<eventAssignment variable="k">{math("5")}</eventAssignment></listOfEventAssignments></event></listOfEvents>"""


def with_rule(rule):
    return DECAY.replace("<listOfReactions>", f"<listOfRules>{rule}</listOfRules><listOfReactions>")


def with_package(name, required):
    address = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return DECAY.replace("<sbml ", f'<sbml xmlns:{name}="{address}" {name}:required="{required}" ')


def with_submodel(definitions):
    submodel = '<comp:listOfSubmodels><comp:submodel comp:id="sub" comp:modelRef="part"/></comp:listOfSubmodels>'
    return with_package("comp", "true").replace("</model>", f"{submodel}</model>{definitions}")


def defined(text):
    body = text[text.index("<listOfCompartments>") : text.index("</model>")]
    part = f'<comp:modelDefinition id="part">{body}</comp:modelDefinition>'
    return f"<comp:listOfModelDefinitions>{part}</comp:listOfModelDefinitions>"


def test_submodels_are_flattened(read):
    model = read(with_submodel(defined(DECAY)), {"sub__k": 7})
    assert (model.species, drift(model, [1, 3]).tolist()) == (("X", "sub__X"), [1, 4])


REFUSED = {
    "submodels contain themselves": with_submodel(defined(with_submodel(""))),
    "in another file": with_submodel(
        '<comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="part" comp:source="part.xml"/>'
        "</comp:listOfExternalModelDefinitions>"
    ),
    "event pulse, a delay.*--ignore-events": DECAY.replace(
        "</model>", EVENT.replace(math("5"), math("delay(X, 1)")) + "</model>"
    ),
    "algebraic rule determines no variable": with_rule(f"<algebraicRule>{math('1 - X')}</algebraicRule>"),
    "not linear in k": with_rule(f"<algebraicRule>{math('k^2 - X')}</algebraicRule>"),
    "flux-balance": sbml("-> X; FLUX_VALUE; FLUX_VALUE = 0", "X -> ;"),
    "J0, a delay": sbml("-> X; delay(X, 1)"),
    "J1 has a missing rate law": sbml("-> X; 1", "X -> ;"),
    "J0 is marked as fast": DECAY.replace('fast="false"', 'fast="true"'),
    "conversion factor k is -2": DECAY.replace('id="m"', 'id="m" conversionFactor="k"').replace('"2"', '"-2"'),
    "cell is defined by itself": sbml("-> X; 1", rules={"cell": "1 + X"}),
    "compartment cell is 0": sbml("-> X; 1", sizes={"cell": 0}),
    "logical model": with_package("qual", "true"),
    "invalid SBML.*package": with_package("unheard", "true"),
    "kk is not defined. Did you mean k": sbml("-> X; kk", values={"k": 1}),
    "k has no finite value": sbml("-> X; k", values={"k": None}),
    "a is defined by itself": sbml("-> X; a", values={"a": 1, "b": 1}, rules={"a": "b", "b": "2*a"}),
    "X is defined twice": sbml("-> X; 1", values={"X": 1}),
    "function f is not defined": sbml("-> X; f(X)"),
    "f takes 1 arguments": sbml("-> X; f(X, 1)", functions={"f": "lambda(x, x)"}),
    "function factorial is not supported": sbml("-> X; factorial(X)"),
    "infinite, undefined or not real": sbml("-> X; X/0"),
    "J0 is infinite or undefined": sbml("-> X; X/k", values={"k": 0}),
    "decimal comma": DECAY.replace('value="2"', 'value="2,5"'),
    "'1,5' is not a number": sbml("-> X; 1.5").replace("1.5", "1,5"),
    "invalid SBML": DECAY.replace("listOfParameters", "listOfParameter"),
    "cut short": DECAY[:-40],
    r"A \+ B is conserved": sbml("A -> B; A", species=dict.fromkeys("AB", {"initialConcentration": None})),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_by_name(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_a_refusal_gives_the_line(read):
    text = sbml("-> X; 1", "X -> ;")
    with pytest.raises(InputError) as caught:
        read(text)
    assert 'id="J1"' in text.split("\n")[caught.value.line - 1]


def test_events_can_be_ignored_but_not_in_silence(read):
    model = read(DECAY.replace("</model>", EVENT + "</model>"), ignore_events=True)
    assert model.rates([3]).tolist() == [2, 3]
    assert "pulse" in model.warnings[0]


def test_what_editors_add_changes_nothing(read):
    extras = """<notes><p>Notes with no namespace</p></notes>
    <annotation><celldesigner:extension xmlns:celldesigner="http://www.sbml.org/2001/ns/celldesigner">
    <celldesigner:species id="X" value="1,5"/></celldesigner:extension><bare/></annotation>"""
    text = with_package("layout", "false").replace('<model id="m">', f'<!-- by an editor --><model id="m">{extras}')
    model = read(text.replace('<parameter id="k"', '<parameter metaid="1 bad" sboTerm="2" units="1/s" id="k"'))
    assert (model.rates([3]).tolist(), model.warnings) == ([2, 3], ())


def test_a_misplaced_drawing_changes_nothing(read):
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'
    assert read(sbml("-> X; 2", level=2).replace("<sbml ", f"<sbml {layout} ")).rates([3]).tolist() == [2]


@pytest.mark.parametrize(("name", "values"), [("k", [1, 0, 3]), ("m", [1, -1, 2]), ("cell", [1, 2, 1])])
def test_a_sweep_equals_single_loads(tmp_path, name, values):
    path = tmp_path / "model.xml"
    path.write_text(sbml("-> X; k - X", "-> X; m*X", values={"k": 1, "m": 0.5}, species={"X": {"initialAmount": 1}}))
    models = list(map(loader(path), [{name: value} for value in values]))
    assert [model.to_json() for model in models] == [loader(path)({name: value}).to_json() for value in values]
    assert models[0].laws is models[2].laws or name == "cell"
