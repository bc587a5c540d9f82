"""Files as other tools export them: archives, harmless faults, and refusals whose advice works."""

import io
import json
import re
import zipfile
from xml.dom import minidom

import numpy as np
import pytest
from numpy.testing import assert_allclose

import crnscape
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.readers import limits
from crnscape.readers.load import loader
from tests.model.writing import drift, from_antimony, sbml
from tests.support import BIOMODELS, case


def load(name, parameters=None, **options):
    return loader(case(f"files/{name}"), **options)(parameters or {})


def more_biomodels(number):
    path = BIOMODELS.with_name("more_biomodels") / f"BIOMD{number:010d}.xml"
    if not path.exists():
        pytest.skip("the BioModels sample is not beside the checkout")
    return path


@pytest.mark.parametrize("name", ["empty_list.xml", "unused_package.xml", "archive.omex"])
def test_exports_are_read(name):
    model = load(name)
    assert (model.species, drift(model, [[12], [10]]).tolist()) == (("P",), [[0], [2]])
    assert len(model.warnings) <= 1


def test_pysces_is_named():
    with pytest.raises(InputError, match="PySCeS.*Export SBML"):
        load("fixed_species.psc")


def test_nothing_changes(read):
    for attempt in (
        lambda: load("all_boundary.ant"),
        lambda: read(sbml("-> X; 1", "X -> ; X"), hold=["X"]),
        lambda: read(sbml("X -> X; X")),
    ):
        with pytest.raises(InputError, match="nothing changes"):
            attempt()


def test_nothing_changes_in_a_published_model():
    with pytest.raises(InputError, match="nothing changes"):
        loader(more_biomodels(566))({})


# Faults in the SBML

RICH = """function f(x) x/(1 + x) end
unit substance = 1e-9 mole; compartment c = 2; species X in c = 3, $E in c = 2; substanceOnly species Y in c = 1
const species C in c = 5; J: E + 2 X -> Y; k*f(X)*a; K: Y + C => X; Y*kk*z; L: E => X; 1 + E + Y
k = 1; kk = 2*k; a := 1 + X; z' = 1 - z; z = 2; at (time > 3): k = 4"""


def faulty(text):
    """The file with one fault at a time: an attribute that is misspelt or foreign, a list that is empty or early."""

    def elements(document):
        return [e for e in document.getElementsByTagName("*") if "MathML" not in e.namespaceURI][1:]

    for k, original in enumerate(elements(minidom.parseString(text))):
        for fault in ["foreign", "early", "empty", *original.attributes.keys()]:
            element = elements(document := minidom.parseString(text))[k]
            if fault == "foreign":
                element.setAttribute("colour", "red")
            elif fault == "early" and element.tagName.startswith("listOf"):
                element.parentNode.insertBefore(element, element.parentNode.childNodes[0])
            elif fault == "empty" and element.tagName in ("model", "reaction", "kineticLaw"):
                element.appendChild(document.createElement("listOfParameters"))
            elif element.hasAttribute(fault):
                element.setAttribute(fault.title(), element.getAttribute(fault))
                element.removeAttribute(fault)
            else:
                continue
            yield fault, document.toxml()


@pytest.mark.parametrize(("level", "version"), [(2, 4), pytest.param(3, 1, marks=pytest.mark.slow), (3, 2)])
def test_a_fault_is_refused_or_changes_nothing(read, level, version):
    libsbml = pytest.importorskip("libsbml")
    document = libsbml.readSBMLFromString(from_antimony(RICH))
    assert document.setLevelAndVersion(level, version, False)
    clean = libsbml.writeSBMLToString(document)

    def meaning(text):
        model = read(text, {"time": 5})
        return model.species, model.sizes[:2], model.initial.tolist(), drift(model, [2, 3, 5]).tolist()

    expected, refused = meaning(clean), set()
    for fault, text in faulty(clean):
        try:
            assert meaning(text) == expected, (fault, text)
        except InputError:
            refused.add(fault)
    assert refused >= {"size", "boundaryCondition", "initialConcentration"}
    assert refused.isdisjoint({"foreign", "early", "empty", "reversible", "metaid"})


DECAY = sbml("-> X; 2", "X -> ; X")
VERSION_2 = DECAY.replace("version1", "version2").replace('version="1">', 'version="2">')


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (VERSION_2, "'fast' is not read"),
        (DECAY.replace(' fast="false"', "").replace(' constant="true"', ""), "missing 'constant'"),
        (DECAY.replace('reversible="false"', 'reversible="False"'), "malformed 'reversible'"),
        (DECAY.replace('<species id="X"', '<species colour="1" id="X"'), "'colour' is not read"),
        (DECAY.replace("</model>", "<listOfEvents><!-- none --></listOfEvents></model>"), "empty"),
    ],
    ids=["fast", "missing", "malformed", "foreign", "empty"],
)
def test_a_harmless_fault_is_a_warning(read, text, said):
    model = read(text)
    (warning,) = model.warnings
    assert (model.rates([3]).tolist(), said in warning) == ([2, 3], True)


def test_a_fast_reaction_is_refused_where_the_mark_no_longer_exists(read):
    with pytest.raises(InputError, match="'fast'"):
        read(VERSION_2.replace('fast="false"', 'fast="true"'))


# Archives

SBML = "http://identifiers.org/combine.specifications/sbml.level-3.version-1"


def archive(files, *entries, method=zipfile.ZIP_DEFLATED):
    """The entries of the manifest are (location, format, master)."""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as out:
        for name, content in files.items():
            out.writestr(name, content)
        if entries:
            listed = "".join('<content location="{}" format="{}" master="{}"/>'.format(*entry) for entry in entries)
            namespace = "http://identifiers.org/combine.specifications/omex-manifest"
            out.writestr("manifest.xml", f'<omexManifest xmlns="{namespace}">{listed}</omexManifest>')
    return data.getvalue()


OTHER = sbml("-> X; 7", "X -> ; X")
ARCHIVES = {
    "the master": archive(
        {"a.xml": OTHER, "m/b c.xml": DECAY}, ("a.xml", SBML, "false"), ("./m/b%20c.xml", SBML, "true")
    ),
    "a simulation as the master": archive(
        {"s.sedml": "<sedML/>", "b.xml": DECAY}, ("s.sedml", "sed-ml", "true"), ("/b.xml", SBML, "false")
    ),
    "a format that says little": archive({"a.xml": OTHER, "b.xml": DECAY}, ("b.xml", "application/xml", "true")),
    "no manifest": archive({"m/notes.xml": "<a/>", "m/b.sbml": DECAY, "__MACOSX/m/._b.ant": "?"}),
    "in UTF-16": archive({"b.xml": DECAY.encode("utf-16")}, ("b.xml", "application/sbml+xml", "false")),
    "reaction text": archive({"b.crn": "0 <=> X, 2, 1"}, method=zipfile.ZIP_STORED),
}


@pytest.mark.parametrize("kind", ARCHIVES)
def test_the_model_in_an_archive(read, kind):
    model = read(ARCHIVES[kind])
    assert model.rates([3]).tolist() == [2, 3]
    assert "is read from the archive" in model.notes[0]


def test_a_stored_model_from_an_archive_takes_new_values():
    stored = Model.from_json(json.loads(json.dumps(load("archive.omex").to_json())))
    assert drift(stored.at({"initial.E": 5}), [20]).tolist() == [0]


REFUSED = {
    "several models.*a.xml, b.xml": lambda: archive({"a.xml": OTHER, "b.xml": DECAY}),
    "holds no model": lambda: archive({"word/document.xml": "<document/>"}),
    "lacks b.xml": lambda: archive({"a.xml": OTHER}, ("b.xml", SBML, "true")),
    "archive cannot be read": lambda: ARCHIVES["the master"][:-30],
    "cannot be read: not well-formed": lambda: archive({"manifest.xml": "<a b>"}),
    "once unpacked, is larger than the limit": lambda: archive({"a.xml": DECAY + " " * limits.FILE_BYTES}),
    "files, the limit": lambda: archive({str(k): "" for k in range(limits.ARCHIVE_FILES + 1)}),
    "by Deflate": lambda: archive({"a.xml": DECAY}, method=zipfile.ZIP_BZIP2),
    r"model.dat/a.xml, line \d+: .* not defined": lambda: archive({"a.xml": sbml("-> X; k")}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_archives_that_are_refused(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause]())


# Stoichiometries that change, and advice


def test_an_event_changes_a_stoichiometry():
    model = load("event_stoichiometry.ant", {"time": 20})
    bursts = [m.stoichiometry[0, 0] for m in (model, model.at({"time": 5}), model.at({"n": 7}))]
    assert bursts == [4, 1, 7]
    assert load("event_stoichiometry.ant", {"n": 3}, ignore_events=True).stoichiometry[0, 0] == 3


def advised(path):
    """The model, once the first setting that its refusal suggests is made."""
    with pytest.raises(InputError) as refusal:
        loader(path)({}).require_steady()
    name, value = re.search(r"--set (\S+)=([\d.e+]+)", refusal.value.cause).groups()
    return loader(path)({name: float(value.rstrip("."))})


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("=> n X; 5; n = 1; at time > 10: n = 4", 20),
        ("=> n X; 5; n := m; m = 1; at time > 10: m = 4", 20),
        ("=> n X; 5; n := 1 + time/50", 15),
        ("=> X; k; k = 1; at time > 1e7: k = 2; at time > 1e7 + 1: k = 3", 3),
    ],
)
def test_the_time_that_a_refusal_suggests_is_taken(tmp_path, text, rate):
    (tmp_path / "model.xml").write_text(from_antimony(f"{text}; X => ; X; X = 0"))
    assert drift(advised(tmp_path / "model.xml"), [0]).tolist() == [rate]


def test_time_can_be_set_in_a_model_with_a_species_of_that_name():
    path = more_biomodels(437)
    assert_allclose(advised(path).initial, loader(path)({"time": 100}).initial)


# Pairs


@pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")
def test_a_square_for_two_reactants_is_taken_as_written_unless_pairs_are_counted():
    as_written, counted, text = load("pairs_net.ant"), load("pairs_net.ant", count_pairs=True), load("pairs_text.crn")
    assert re.search(r"X\^2.*taken as written.*--count-pairs", as_written.warnings[0])
    assert not any("taken as written" in warning for warning in counted.warnings)

    def first_passage(model):
        return np.exp(
            crnscape.heteroclinic_network(model, volumes=[1], finite_size=True).passages["log_mean_time"].iloc[0]
        )

    times = [first_passage(model) for model in (as_written, counted, text)]
    assert times == pytest.approx([101.3, 135.9, 135.9], abs=0.05)


@pytest.mark.parametrize(
    ("reaction", "reactants"),
    [
        ("2 X -> ; k*X*X", {"X": 2}),
        ("2 X -> ; cell*k*(X/cell)^2*Y", {"X": 2, "Y": 1}),
        ("X + X + Y -> ; k*X^2*Y/2", {"X": 2, "Y": 1}),
        ("X -> ; k*X^2", None),
        ("2 X -> ; k*X", None),
        ("2 X -> ; k*X^2/(1 + Y)", "write them out"),
        ("2 X -> ; k*X^2*Y^2", "write them out"),
    ],
)
def test_which_laws_count_pairs(read, reaction, reactants):
    model = read(sbml(reaction, "-> X; 1 + Y", "-> Y; 1", "Y -> ; Y", values={"k": 1}), count_pairs=True)
    jump = model.jumps[0]
    assert (jump.reactants if jump.mass_action else None) == (None if isinstance(reactants, str) else reactants)
    assert [reactants in warning for warning in model.warnings] == ([True] if isinstance(reactants, str) else [])
