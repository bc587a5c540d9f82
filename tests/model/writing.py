"""Small SBML files, written from a shorthand, and what tests read off a model."""

import re

import libsbml
import pytest

NAMESPACES = {
    2: 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"',
    3: 'xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"',
}


def drift(model, q):
    return model.rates(q) @ model.changes


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("\n", 1)[1]


def sbml(*reactions, level=3, species=None, values=None, sizes=None, rules=None, starts=None, functions=None, more=""):
    """A reaction is "A + 2 B -> C; law", with "; k = 1" for each local parameter. They are called J0, J1...

    A species is a concentration of 1 in `cell`, unless `species` gives it other attributes.
    """
    named = [name for r in reactions for name in re.findall(r"[A-Za-z_]\w*", r.split(";")[0])]
    lists = {
        "FunctionDefinitions": _formulas("functionDefinition", "id", functions),
        "Compartments": [
            f'<compartment id="{name}" size="{size!r}" constant="{str(name not in (rules or {})).lower()}"/>'
            for name, size in ({"cell": 1} | (sizes or {})).items()
        ],
        "Species": [_species(*item) for item in ({name: {} for name in named} | (species or {})).items()],
        "Parameters": [
            f'<parameter id="{name}" constant="false"' + ("/>" if value is None else f' value="{value!r}"/>')
            for name, value in (values or {}).items()
        ],
        "InitialAssignments": _formulas("initialAssignment", "symbol", starts),
        "Rules": _formulas("assignmentRule", "variable", rules),
        "Reactions": [_reaction(f"J{k}", reaction, level) for k, reaction in enumerate(reactions)],
    }
    body = "\n".join(_list(name, items) for name, items in lists.items())
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{declaration}\n<sbml {NAMESPACES[level]}>\n<model id="m">\n{body}{more}</model>\n</sbml>\n'


def _list(name, items):
    return "\n".join([f"<listOf{name}>", *items, f"</listOf{name}>"]) if items else ""


def _formulas(tag, key, formulas):
    return [f'<{tag} {key}="{name}">{math(formula)}</{tag}>' for name, formula in (formulas or {}).items()]


def _species(name, given):
    attributes = {"compartment": "cell", "hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    attributes |= given if "initialAmount" in given else {"initialConcentration": 1} | given
    text = [f'{key}="{str(v).lower() if isinstance(v, bool) else v}"' for key, v in attributes.items() if v is not None]
    return f'<species id="{name}" {" ".join(text)}/>'


def _reaction(name, text, level):
    equation, law, *local = (part.strip() for part in text.split(";"))
    constant, tag = (' constant="true"', "localParameter") if level == 3 else ("", "parameter")
    sides = [
        [
            f'<speciesReference species="{species}" stoichiometry="{count or 1}"{constant}/>'
            for count, species in re.findall(r"([\d.]*) ?([A-Za-z_]\w*)", side)
        ]
        for side in equation.split("->")
    ]
    values = ['<{} id="{}" value="{}"/>'.format(tag, *item.split(" = ")) for item in local]
    kinetics = f"<kineticLaw>{math(law)}{_list(f'{tag[0].upper()}{tag[1:]}s', values)}</kineticLaw>" if law else ""
    body = _list("Reactants", sides[0]) + _list("Products", sides[1]) + kinetics
    return f'<reaction id="{name}" reversible="false" fast="false">\n{body}\n</reaction>'


def from_antimony(text):
    """SBML, by Antimony's own translation."""
    antimony = pytest.importorskip("antimony")
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text + "\n") >= 0, antimony.getLastError()
    return antimony.getSBMLString(antimony.getMainModuleName())
