"""Which reader takes a text. The format is told from the content, whatever the file is called.

A file of another tool is refused by name, with the way to get SBML from it.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath

from crnscape.errors import InputError
from crnscape.model.model import Builder, Model
from crnscape.model.names import listing
from crnscape.model.periods import with_period
from crnscape.model.source import Source
from crnscape.readers import limits
from crnscape.readers.antimony.code import REMARKS
from crnscape.readers.decode import plain_dashes
from crnscape.readers.text.mass_action import MassAction

# The arrows tell reaction text from Antimony: a constant inside one or after a comma, or else a law after a semicolon.
_TEXT_ARROW = re.compile(r"(?!\s*at\b.*:)(?:\w+: )?[^-;:=>]*(?:-[- \t]*[\w.(][^;:=>]*>|[-=]+>[^;]*,)")
_ANTIMONY_ARROW = re.compile(r"[-=]>[^;]*;[ \t;]*[^ \t;]")
_EQUATION = re.compile(r"(?:['’′]|/[ \t]*dt)[ \t]*=")
_ANTIMONY_WORDS = re.compile(
    r"^[ \t]*(?:model|module|function|species|compartment|import)[ \t]+[\w*$\"]|:=|=>|^[ \t]*\w+[ \t]*:.*>", re.M
)
_DOWNLOAD = "It may be an error page, or a page that shows the file. Download the file itself, as 'raw' or as SBML"
_BY_HAND = "Write its equations as x' = ..., one a line, with the parameters as k = ..."
_HEAD = 200_000  # characters that are searched
_MARKUP = (
    (
        r"(?i)\A(?:\s|<\?[^>]*>|<!--[^>]*>)*<(?:!doctype\s+html|html|head|body|meta|script|div)\b",
        "a web page",
        _DOWNLOAD,
    ),
    (r"<COPASI\b", "a COPASI file", "In COPASI, choose File > Export SBML"),
    (r"<model\b[^>]*cellml\.org", "CellML", "Convert it to SBML, as tellurium's cellmlToSBML does"),
    (r"<sedML\b", "SED-ML, which describes a simulation", "Give the SBML model that it names"),
    (r"<vcml\b", "a Virtual Cell file", "In VCell, export the application as SBML"),
)
_PLAIN = (
    (
        r"(?m)^[ \t]*begin +(?:model|parameters|molecule types|seed species|species|reaction rules|reactions)[ \t]*$",
        "a BioNetGen file",
        "Export SBML from it: add writeSBML() after generate_network() in the .bngl file, and run BioNetGen",
    ),
    (
        r"@reaction_network\b",
        "a Catalyst model, in Julia",
        "Export SBML from it in Julia, or write each 'k, A --> B' as 'A --> B, k'. "
        "Catalyst divides the constant of 2X by 2 and that of 3X by 6, which reaction text does not",
    ),
    (r"(?m)^[ \t]*(?:from|import) +pysb\b", "a PySB model", "Export SBML with 'python -m pysb.export MODEL.py sbml'"),
    (
        r"(?m)^(?:FIX|Modelname|Species_In_Conc|Output_In_Conc):|\$pool\b|^\w+(?:@\w+)?:\s*\n[^\n;=-]* [>=] [^\n;]*$",
        "a PySCeS or StochPy file",
        "Export SBML from it in Python: pysces.interface.writeMod2SBML(pysces.model('MODEL.psc'))",
    ),
    (r"(?m)^%(?:agent|init):", "a Kappa file", "Export SBML with KaDE"),
    (r"(?m)^(?:par|param|init) +\w+ *=[\s\S]*^done\b", "an XPPAUT file", _BY_HAND),
    (r"(?m)^function +\[?[\w, ]+\]? *= *\w+ *\(", "MATLAB code", f"{_BY_HAND}, or use SimBiology's sbmlexport"),
    (
        r"(?m)^(?:import (?:numpy|scipy|tellurium)\b|from \w[\w.]* import |def \w+\(.*:$)",
        "Python code, which is never run",
        "Save the model alone, as reaction text, Antimony or SBML",
    ),
    (r"\A\{\\rtf", "rich text", "Save it as plain text"),
    (r"\A\s*[\[{]\s*[\"{]", "JSON", "Export the model as SBML"),
    (r"\Aversion https://git-lfs", "a Git LFS pointer", "Fetch the file itself, with 'git lfs pull'"),
)


def builder(source: Source) -> Builder:
    """Parse the text once. The models that the result gives carry their source, and so can be had at other values."""
    build = _reader(source)

    def at(settings: Mapping[str, float]) -> Model:
        model = with_period(build(settings), source.period, source.all_species)
        model = replace(model, source=source, notes=(*source.notes, *model.notes))
        return _with_doubtful_names(model) if source.guessed_encoding else model

    return at


def _reader(source: Source) -> Builder:
    if not source.text.strip():
        raise InputError("the file is empty")
    path = PurePath(source.file)
    kind = _format(source.text, path)
    try:
        if kind == "text":
            return MassAction(path.stem, source).at
        # sympy and libsbml take a second to import, which reaction text need not wait for.
        from crnscape.readers.antimony.translation import from_antimony
        from crnscape.readers.laws.rate_laws import RateLaws
        from crnscape.readers.sbml.reactions import Sbml

        if kind == "antimony":
            return from_antimony(path.stem, source)
        return RateLaws(path.stem, Sbml(source.text, source), source).at
    except InputError as error:
        _refuse_foreign(source.text)
        if source.guessed_encoding and not error.cause.isascii():
            cause = f"{error.cause.rstrip('.')}. The file is not clean Unicode: if that is misspelt, save it as UTF-8"
            raise InputError(cause, line=error.line) from None
        raise


def _format(text: str, path: PurePath) -> str:
    if re.match(r"\s*<(?![-=])", text):
        return "sbml"
    if len(text) > limits.TEXT_CHARACTERS:
        raise InputError(
            f"the file has more than {limits.TEXT_CHARACTERS:,} characters, the limit for reaction text and Antimony. "
            "Check that it is the right file, or cut the model down"
        )
    code = plain_dashes(REMARKS.sub(" ", text))
    lines = [line for line in code.split("\n") if ">" in line]
    others = [line for line in lines if not _TEXT_ARROW.match(line)]
    as_text, as_antimony = len(lines) - len(others), sum(bool(_ANTIMONY_ARROW.search(line)) for line in others)
    as_antimony += len(_EQUATION.findall(code))
    if as_antimony != as_text:
        return "antimony" if as_antimony > as_text else "text"
    by_words = "antimony" if _ANTIMONY_WORDS.search(code) else "text"
    return {".ant": "antimony", ".crn": "text"}.get(path.suffix.lower(), by_words) if code.strip() else "text"


def _with_doubtful_names(model: Model) -> Model:
    names = [name for name in (*model.species, *model.parameters) if not name.isascii()]
    warning = (
        f"The file is not clean Unicode, so its encoding is a guess. If {listing(names)} is misspelt, save it as UTF-8."
    )
    return replace(model, warnings=(*model.warnings, warning)) if names else model


def _refuse_foreign(text: str) -> None:
    """Given a text that could not be read, refuse it by the name of its format, if that is known."""
    head = text[:_HEAD]
    if re.search(r"<(?:\w+:)?sbml\b", head):
        return
    for pattern, name, advice in _MARKUP if head.lstrip().startswith("<") else _PLAIN:
        if re.search(pattern, head):
            raise InputError(f"this is {name}, and not SBML, Antimony or reaction text. {advice}") from None
