"""Antimony, by way of SBML. Its parser is native code that bad input can crash or hang, so it runs in a child."""

import re
import subprocess
import sys

from crnscape.errors import InputError
from crnscape.model.names import listing
from crnscape.readers import limits
from crnscape.readers.decode import plain_dashes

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
_ELEMENT = re.compile(r"<(reaction|event|species|parameter|compartment|\w+Rule|initialAssignment)\b([^>]*)")
_MODULE = re.compile(r"\b(?:model|module)\s+\*?\s*(\w+)(?=[ \t]*[(\n;])")
_BLOCK = re.compile(r"\b(?:model|module|function)\b.*?(?:\bend\b|\Z)", re.DOTALL)
_OWN_WORDS = re.compile(r"\b(?:lambda|gamma)\b(?!\s*\()")  # Antimony's functions, and common names too


def spell(name: str) -> str:
    """Undo the escapes that carry a name through Antimony and SBML, which take ASCII only."""
    return re.sub("_u([0-9a-f]{6})_", lambda match: chr(int(match[1], 16)), name)


def _escaped(letter: str) -> str:
    return f"_u{ord(letter):06x}_"


def to_sbml(text: str) -> str:
    code = _code(text)
    if found := re.search(r'\bimport\s*"', code):
        raise InputError("imports are not read. Paste the other file's text in", line=_line(code, found.start()))
    _refuse_repeated_names(code)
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
    raise InputError(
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
        raise InputError(f"the character {found[0]!r} has no meaning in Antimony", line=_line(code, found.start()))
    return code + "\n"


def _refuse_repeated_names(code: str) -> None:
    """Antimony lets a reaction replace an earlier one of the same name, without a word."""
    seen: set[str] = set()
    for found in re.finditer(r"\b(?:model|module|end)\b|\b(\w+)[ \t]*:[^:;\n]*[-=]>", code):
        if found[1] in seen:
            raise InputError(
                f"there are two reactions called {spell(found[1])}. Rename one", line=_line(code, found.start())
            )
        if found[1]:
            seen.add(found[1])
        else:
            seen.clear()


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _syntax_error(message: str, code: str) -> InputError:
    message, lines = " ".join(message.split()), code.split("\n")
    found = re.match(r"Error in model string, line (\d+): ?(.*)", message)
    line, cause = (min(int(found[1]), len(lines) - 1), found[2]) if found else (None, message)
    if line and re.search("[0-9],[0-9]", lines[line - 1]):
        cause += ". A decimal comma must be written as a point"
    return InputError(f"invalid Antimony: {cause[:400].rstrip('.')}", line=line)


def source_line(text: str, sbml: str, line: int | None) -> int | None:
    """The line of the user's text that a line of its translation came from, as far as the names tell."""
    if line is None:
        return None
    before = "\n".join(sbml.split("\n")[:line])
    tag, attributes = [("", ""), *_ELEMENT.findall(before)][-1]
    named = re.search(r'\b(?:id|variable|symbol)="(\w+)"', attributes)
    name, code = named[1] if named else "?", _code(text)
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
    return _line(code, places[0].start()) if places else None


def unread_modules(text: str, sbml: str) -> list[str]:
    """A warning if the file holds reactions or values that are no part of its main model."""
    code = _code(text)
    modules, main = _MODULE.findall(code), "".join(re.findall(r'<model\b[^>]* id="(\w+)"', sbml)[:1])
    unread = [spell(name) for name in modules if name != main and not re.search(rf":\s*{name}\s*\(", code)]
    if main in modules and re.search("=|->", _BLOCK.sub("", code)):
        unread.append("what stands outside it")
    read = f"the model {spell(main)}" if main in modules else "what stands outside the models"
    return [f"Only {read} is read, and not {listing(unread)}."] if unread else []
