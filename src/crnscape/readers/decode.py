"""Text files as people save them: any usual encoding, any line ends, and the spaces that word processors put in."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from crnscape.errors import InputError
from crnscape.readers import limits

_MARKS = [  # UTF-32 first, as its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_SPACES = "\u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"
_PLAIN = str.maketrans(dict.fromkeys(_SPACES, " ") | dict.fromkeys(_INVISIBLE))
_TYPED = {"‐‑‒–—―−﹣－─": "-", "→⟶➔➜➝➞⇾": "->", "⇒⟹": "=>", "←⟵": "<-", "⇌⇋⇄⇆↔⟷⇔⟺": "<->"}
_DASHES = str.maketrans({sign: typed for signs, typed in _TYPED.items() for sign in signs})
_OPERATORS = str.maketrans(dict.fromkeys("×·⋅∙∗", "*") | dict.fromkeys("÷∕⁄", "/"))
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


class Decoded(NamedTuple):
    text: str
    guessed: bool  # not Unicode and not declared, so letters outside ASCII may be the wrong ones


def read_text(path: str | Path) -> str:
    """The text of a file, with "\\n" for line ends and plain spaces."""
    return decode(path).text


def decode(path: str | Path) -> Decoded:
    data = _read_bytes(Path(path))
    if data.startswith(_ARCHIVES):
        raise InputError("this is a compressed archive or an office document. Unpack it, or save it as text", path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding) if encoding else _guess(data)
    except (UnicodeError, LookupError):
        raise InputError(f"the file is marked as {encoding} but cannot be read so. Save it as UTF-8", path) from None
    text = re.sub("\r\r\n|\r\n|[\r\x85\u2028\u2029]", "\n", text.rstrip("\x1a\x00"))
    if re.search("[\x00-\x08\x0e-\x1a]", text):
        raise InputError("this is not a text file", path)
    text = text.removeprefix("ï»¿")  # a byte-order mark that was once read in a code page
    return Decoded(unicodedata.normalize("NFC", text.translate(_PLAIN)), encoding is None)


def plain_dashes(text: str) -> str:
    """Typographic dashes, minus signs and arrows as they are typed."""
    return text.translate(_DASHES)


def plain_operators(text: str) -> str:
    """A formula with * for ×, and with ^ for ** and for superscripts."""
    powers = re.sub(f"⁻?[{SUPERSCRIPTS}]+", lambda raised: f"^({unicodedata.normalize('NFKC', raised[0])})", text)
    return plain_dashes(powers).translate(_OPERATORS).replace("**", "^")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}", path) from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"the file is larger than the limit of {limits.FILE_BYTES // 10**6} MB. "
            "Check that it is the right one, or save it without annotations and layout",
            path,
        )
    return data


def _guess(data: bytes) -> str:
    """UTF-8 with a few stray bytes, as pasting leaves them, or else the Windows code page of Western Europe."""
    text = data.decode("utf-8", errors="replace")
    stray = text.count("\ufffd")
    letters = len(text) - len(text.encode("ascii", errors="ignore")) - stray
    return text if letters > stray else data.decode("cp1252", errors="replace")


def _encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):  # UTF-16 with no mark: half of each ASCII letter is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        declared = _DECLARED.match(start)
        # An editor that saves in a code page leaves the declaration as it was.
        return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
    return "utf-8"
