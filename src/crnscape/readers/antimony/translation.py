"""The reader of Antimony, by way of SBML. What is wrong in the SBML is reported by the line of the user's own text.

Antimony's parser is native code that bad input can crash or hang, so it runs in a child process.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from crnscape.errors import InputError
from crnscape.model.model import Builder
from crnscape.model.source import Source
from crnscape.readers import limits
from crnscape.readers.antimony import lint
from crnscape.readers.antimony.code import line_at, plain_code, spell
from crnscape.readers.laws.rate_laws import RateLaws
from crnscape.readers.sbml.reactions import Sbml

_REJECTED = 3  # the child's exit status for text that is not valid
_CHILD = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_CPU, ({limits.ANTIMONY_SECONDS},) * 2)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import antimony
failed = antimony.loadAntimonyString(sys.stdin.read()) < 0
sbml = None if failed else antimony.getSBMLString(antimony.getMainModuleName())
sys.stdout.write(sbml or antimony.getLastError())
sys.exit(0 if sbml else {_REJECTED})
"""
_ELEMENT = re.compile(r"<(reaction|event|species|parameter|compartment|\w+Rule|initialAssignment)\b([^>]*)")
_HINTS = (  # what a line that is not valid may hold, and the advice for it
    (r"[0-9],[0-9]", "A decimal comma must be written as a point"),
    (
        r"[-=]>[^;]*,|[-=]>[^;]*;[^;(]*,|--\w.*>",
        "A reaction is followed by its whole rate, as in 'A -> B; kf*A - kr*B'",
    ),
    ("%", "A comment begins with #"),
    (r"^\s*[-+*/](?![->])", "A formula must stand on one line"),
    (r"\[\w+\]", "A concentration is written without brackets"),
    (r"[0-9)] *\(|\) *\w", "A product needs its *"),
)


def from_antimony(name: str, source: Source) -> Builder:
    code = plain_code(source.text)
    lint.refuse_mistakes(code)
    sbml = _to_sbml(code)
    unread = lint.unread_modules(code, sbml)

    @contextmanager
    def as_written() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = " ".join([error.cause.rstrip(".") + ".", *unread]) if unread else error.cause
            raise InputError(cause, line=_source_line(code, sbml, error.line)) from None

    with as_written():
        document = Sbml(sbml, source, spell)
        document.warnings += unread + lint.warnings_about(source.text, code, document.model)
    return as_written()(RateLaws(name, document, source).at)


def _to_sbml(code: str) -> str:
    if find_spec("antimony") is None:
        raise InputError(
            "this is Antimony, and the antimony package is not installed. Install it with 'pip install antimony'. "
            "Where it has no build, as on Linux for Arm, convert the file to SBML on another machine"
        )
    child = subprocess.run(
        [sys.executable, "-P", "-c", _CHILD],
        input=code,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        check=False,
    )
    if child.returncode == 0:
        return child.stdout
    if child.returncode == _REJECTED:
        raise _syntax_error(spell(child.stdout), code)
    if child.returncode > 0:
        raise RuntimeError(f"The antimony package does not run here:\n{child.stderr}")
    raise InputError(
        f"Antimony's parser crashed, or did not finish within the limit of {limits.ANTIMONY_SECONDS} s. "
        "Simplify the longest formulas and the nested modules, or give the model as SBML"
    )


def _syntax_error(message: str, code: str) -> InputError:
    # Of a fault that libSBML found, keep the line that says what it is, and not the general rule.
    if details := re.findall(r"\nReference:.*\n +(.+)", message):
        return InputError(f"invalid Antimony: {details[0][:400].rstrip('.')}")
    message, lines = " ".join(message.split()), code.split("\n")
    found = re.match(r"Error in model string, line (\d+): ?(.*)", message)
    line, cause = (min(int(found[1]), len(lines) - 1), found[2]) if found else (None, message)
    hints = [hint for pattern, hint in _HINTS if line and re.search(pattern, lines[line - 1])]
    return InputError(". ".join([f"invalid Antimony: {cause[:400].rstrip('.')}", *hints[:1]]), line=line)


def _source_line(code: str, sbml: str, line: int | None) -> int | None:
    """The line of the user's text that a line of its translation came from, as far as the names tell."""
    if line is None:
        return None
    before = "\n".join(sbml.split("\n")[:line])
    tag, attributes = [("", ""), *_ELEMENT.findall(before)][-1]
    named = re.search(r'\b(?:id|variable|symbol)="(\w+)"', attributes)
    name = named[1] if named else "?"
    patterns = {
        "reaction": rf"\b{re.escape(name)}\s*:",
        "event": r"\bat\b",
        "algebraicRule": r"(?<![\w.])0\s*=(?!>)",
        "rateRule": rf"\b{re.escape(name)}\s*'",
    }
    if unnamed := re.fullmatch(r"_J(\d+)", name):  # Antimony numbers the reactions that have no name
        places = list(re.finditer(r"(?:^|(?<=;))[^:;\n]*[-=]>", code, re.MULTILINE))[int(unnamed[1]) :]
    else:
        places = list(re.finditer(patterns.get(tag, rf"\b{re.escape(name)}\s*:?=(?!>)"), code))
    return line_at(code, places[0].start()) if places else None
