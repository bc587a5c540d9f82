"""From XML text to a libsbml document that is safe to read, and that holds nothing which would be dropped."""

import re
from collections.abc import Iterable
from xml.parsers import expat

import libsbml

from crnscape.errors import InputError
from crnscape.model.names import listing, quoted
from crnscape.readers import limits

_NUMERIC = ("value", "size", "initialAmount", "initialConcentration", "stoichiometry")
_NUMBER = re.compile(r"\s*([+-]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?|INF)|NaN)\s*")
_COUNTED = ("species", "reaction")
_DRAWINGS = {"layout", "render", "groups"}  # packages that change no mathematics
# Faults that change no mathematics either: in metaids, SBO terms, annotations, units and notes.
_HARMLESS = (range(10307, 10312), range(10400, 10600), range(10700, 10900), range(20400, 20500), range(99400, 99500))


def read_document(text: str) -> libsbml.SBMLDocument:
    # The text is decoded already, whatever it declares. Every line keeps its number.
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    text = declaration + re.sub(r"<\?xml\s[^>]*>", lambda old: "\n" * old[0].count("\n"), text, count=1)
    _Screen().run(text)
    document = libsbml.readSBMLFromString(text)
    _refuse_errors(document)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError("this file of SBML level 1 cannot be converted. Export it at level 2 or 3, as COPASI can")
    if document.getModel() is None:
        raise InputError("the SBML file holds no model")
    _handle_packages(document)
    limits.check_size(document.getModel().getNumSpecies(), document.getModel().getNumReactions())
    return document


class _Screen:
    """A first pass, for what would crash libsbml or make it misread: entities, deep nesting, malformed numbers."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate()
        self._open: list[str] = []
        self._digits = ""
        self._counts = dict.fromkeys([*_COUNTED, "math", "all"], 0)

    def run(self, text: str) -> None:
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._text, self._entity
        parser.StartDoctypeDeclHandler = self._doctype
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"the XML is damaged or cut short: {cause}", line=error.lineno) from None
        except InputError as error:
            raise InputError(error.cause, line=parser.CurrentLineNumber) from None

    def _doctype(self, name: str, address: str | None, *_: object) -> None:
        if address and name != "html":
            raise InputError("the DOCTYPE points to another file, which is not read. Remove it")

    def _entity(self, name: str, *_: object) -> None:
        raise InputError(f"the XML entity {quoted(name)} is not read. Write its text in place, and remove the DOCTYPE")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        if not self._open and name != "sbml":
            raise InputError(f"this is not SBML: it begins with {quoted(f'<{tag}>')}. Download or export it as SBML")
        if name == "sep":
            self._end_number()
        self._open.append(name)
        if len(self._open) > limits.XML_NESTING:
            raise InputError(f"the XML is nested more than {limits.XML_NESTING} levels deep, the limit. Simplify it")
        self._counts["all"] += 1
        if self._counts["all"] > limits.XML_ELEMENTS:
            raise InputError(f"the XML has more than {limits.XML_ELEMENTS:,} elements, the limit. Cut the model down")
        if "annotation" in self._open or "notes" in self._open:
            return
        if name in ("parameter", "localParameter", "compartment", "species", "speciesReference"):
            for key in _NUMERIC:
                _check_number(attributes.get(key, "0"))
        if name in _COUNTED:
            self._counts[name] += 1
            limits.check_size(self._counts["species"], self._counts["reaction"])
        elif "math" in self._open:
            # libsbml turns a long sum into a tree as deep as it is long, and overflows its stack on it.
            self._counts["math"] = 0 if name == "math" else self._counts["math"] + 1
            if self._counts["math"] > limits.FORMULA_TERMS:
                raise InputError(f"a formula has more than {limits.FORMULA_TERMS:,} terms, the limit. Simplify it")

    def _text(self, text: str) -> None:
        if self._open[-1:] == ["cn"] and "annotation" not in self._open:
            self._digits += text

    def _end(self, _: str) -> None:
        if self._open.pop() == "cn":
            self._end_number()

    def _end_number(self) -> None:
        if "annotation" not in self._open:
            _check_number(self._digits)
        self._digits = ""


def _check_number(text: str) -> None:
    if not _NUMBER.fullmatch(text):
        hint = ". Write a decimal point for a decimal comma" if "," in text else ""
        raise InputError(f"{quoted(text)} is not a number{hint}")


def _refuse_errors(document: libsbml.SBMLDocument) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        packages = {error.getPackage(), *re.findall(r"[Pp]ackage '?([a-z]+)", error.getMessage())}
        harmless = packages & _DRAWINGS or any(error.getErrorId() in codes for codes in _HARMLESS)
        if (error.isError() or error.isFatal()) and not harmless:
            # libsbml quotes the general rule first, and ends with what is wrong here.
            detail = error.getMessage().strip().split("\n")[-1].strip()
            detail = "" if detail.startswith("Reference:") else f". {detail[:300].rstrip('.')}"
            raise InputError(f"invalid SBML: {error.getShortMessage()}{detail}", line=error.getLine() or None)


def _handle_packages(document: libsbml.SBMLDocument) -> None:
    """Write out the submodels of a hierarchical model, and refuse any other package that changes the mathematics."""
    if document.getLevel() < 3:
        return
    names = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
    # distrib is left out: its uncertainties are only remarks, and its random numbers are refused where they are used.
    required = [n for n in names if n not in ("comp", "distrib", "l3v2extendedmath") and document.getPackageRequired(n)]
    if "qual" in required:
        raise InputError("this is a logical model, in the SBML package qual. It has no rates, which crnscape needs")
    if required:
        raise InputError(f"the SBML package {listing(required)} is not supported. Export the model as core SBML")
    if "comp" in names:
        _flatten(document)


def _flatten(document: libsbml.SBMLDocument) -> None:
    comp = document.getPlugin("comp")
    if comp.getNumExternalModelDefinitions():
        raise InputError("a submodel is in another file, which is not read. Export the model flattened, as one file")
    parts = {part.getId(): part for part in comp.getListOfModelDefinitions()}
    _count_elements(document.getModel(), parts, {}, 0)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _refuse_errors(document)
        raise InputError("the submodels cannot be written out. Export the model flattened")


def _count_elements(model: libsbml.Model, parts: dict[str, libsbml.Model], known: dict[str, int], depth: int) -> int:
    """The size of a model once flattened, which grows exponentially with the depth of its submodels."""
    count = model.getListOfAllElements().getSize()
    submodels: Iterable[libsbml.SBase] = model.getPlugin("comp").getListOfSubmodels()
    for name in (submodel.getModelRef() for submodel in submodels):
        if name in parts and name not in known and depth < limits.NESTING:
            known[name] = _count_elements(parts[name], parts, known, depth + 1)
        count += known.get(name, 0)
    if count > 4 * limits.REACTIONS or depth == limits.NESTING:
        raise InputError("the submodels contain themselves, or write out to too large a model. Cut the model down")
    return count
