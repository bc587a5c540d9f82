"""Antimony, by way of SBML. Its parser is native code that bad input can crash or hang, so it runs in a child."""

import re
import subprocess
import sys

from crnscape.errors import InputError
from crnscape.model import limits
from crnscape.model.decode import plain_dashes

_CHILD = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_CPU, ({limits.ANTIMONY_SECONDS},) * 2)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import antimony
failed = antimony.loadAntimonyString(sys.stdin.read()) < 0
sbml = None if failed else antimony.getSBMLString(antimony.getMainModuleName())
sys.stdout.write(sbml or antimony.getLastError())
sys.exit(0 if sbml else 3)
"""
REMARKS = re.compile(r'/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*|```.*?(?:```|\Z)|"[^"\n]*"', re.DOTALL)
_OWN_WORDS = re.compile(r"\b(?:lambda|gamma)\b(?!\s*\()")  # Antimony's functions, and common names too


class AntimonyError(InputError):
    """A fault found before the translation, so that its line is one of the user's file."""


def spell(name: str) -> str:
    """Undo the escapes that carry a name through Antimony and SBML, which take ASCII only."""
    return re.sub("_u([0-9a-f]{6})_", lambda match: chr(int(match[1], 16)), name)


def _escaped(letter: str) -> str:
    return f"_u{ord(letter):06x}_"


def to_sbml(text: str) -> str:
    code = _code(text)
    if found := re.search(r'\bimport\s*"', code):
        raise AntimonyError("imports are not read. Paste the other file's text in", line=_line(code, found.start()))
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
    if child.returncode == 3:
        raise _syntax_error(spell(child.stdout), code)
    if child.returncode > 0:
        raise RuntimeError(f"The antimony package does not run here:\n{child.stderr}")
    raise AntimonyError(
        f"Antimony's parser crashed, or did not finish within the limit of {limits.ANTIMONY_SECONDS} s. "
        "Simplify the longest formulas and the nested modules, or give the model as SBML"
    )


def _code(text: str) -> str:
    """The text in ASCII and without its comments, line for line."""

    def blank(remark: re.Match[str]) -> str:
        if remark[0].startswith('"'):
            return remark[0].encode("ascii", "replace").decode()
        return ('"-"' if remark[0].startswith("`") else " ") + "\n" * remark[0].count("\n")

    code = plain_dashes(REMARKS.sub(blank, text)).replace("⇒", "=>")
    code = re.sub(r"[^\W\x00-\x7f]", lambda letter: _escaped(letter[0]), code)
    code = _OWN_WORDS.sub(lambda word: _escaped(word[0][0]) + word[0][1:], code)
    if found := re.search(r"[^\x00-\x7f]", code):
        raise AntimonyError(f"the character {found[0]!r} has no meaning in Antimony", line=_line(code, found.start()))
    return code + "\n"


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _syntax_error(message: str, code: str) -> InputError:
    message, lines = " ".join(message.split()), code.split("\n")
    found = re.match(r"Error in model string, line (\d+): ?(.*)", message)
    line, cause = (min(int(found[1]), len(lines) - 1), found[2]) if found else (None, message)
    if line and re.search("[0-9],[0-9]", lines[line - 1]):
        cause += ". A decimal comma must be written as a point"
    return AntimonyError(f"invalid Antimony: {cause[:400].rstrip('.')}", line=line)


def line_of(text: str, cause: str) -> int | None:
    """Where the first name in a message stands. The lines of the SBML in between mean nothing to the user."""
    code = REMARKS.sub(lambda remark: "\n" * remark[0].count("\n"), text)
    named = re.search(
        r"(?:rate law of|rate of|rule for|assignment to|reaction|species|events \() ?(\w+)|^(\w+) ", cause
    )
    name = re.escape(named[1] or named[2]) if named else None
    for pattern in (rf"\b{name}\s*(?::|'|=(?!>))", rf"\b{name}\b") if name else ():
        if found := re.search(pattern, code):
            return _line(code, found.start())
    return None
