"""Reaction text that is well formed, but may not say what its author meant."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, listing
from crnscape.readers.text.syntax import Scheme, Side, WrittenReaction

# Names for an empty side, in lower case. The first are taken without a word, and the second with a warning.
NOTHING = {"φ", "ϕ", "ø", "null"}
_LIKELY_NOTHING = {
    "none", "nothing", "nil", "void", "empty", "emptyset", "empty_set", "varnothing", "phi", "zero", "source", "sink",
    "trash",
}  # fmt: skip
_LIKE_ZERO = {"O", "o", "Ο", "О", "Θ", "θ", "_"}  # as often the name of a species, such as an open channel
_UNCOUPLED = "Nothing diffuses, so the sites of the lattice are independent. Add a line such as 'diffuse X, 0.5'."
_LOOK_ALIKE = str.maketrans("АВСЕНКМОРТХасеорхΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABCEHKMOPTXaceopxABEZHIKMNOPTYXo")  # Cyrillic, Greek


def without_nothing(scheme: Scheme, hold: Collection[str]) -> tuple[Scheme, list[str]]:
    """The scheme with each word for nothing made an empty side, and any warnings.

    Such a word is a species after all if it has an initial value, or is held.
    """
    gone, warnings = set(), []
    for name in scheme.species:
        if INITIAL + name in scheme.constants or name in hold:
            continue
        as_species = f"If it is a species, add 'initial {name} = ...'"
        if name.lower() in NOTHING:
            if lines := _lines_with_others(scheme, name):
                raise InputError(f"{name} stands for an empty side, which has no terms. {as_species}", line=lines[0])
            gone.add(name)
        elif name.lower() in _LIKELY_NOTHING and not _lines_with_others(scheme, name):
            warnings.append(f"{name} is taken for an empty side, which is written 0. {as_species}.")
            gone.add(name)
        elif name.lower() in _LIKELY_NOTHING or name in _LIKE_ZERO and _may_be_zero(scheme, name):
            warnings.append(
                f"{name} is taken for a species. If it stands for nothing, write the digit 0. {as_species}."
            )

    def kept(side: Side) -> Side:
        return {name: count for name, count in side.items() if name not in gone}

    reactions = [r._replace(reactants=kept(r.reactants), products=kept(r.products)) for r in scheme.reactions]
    return replace(scheme, reactions=reactions), warnings


def _lines_with_others(scheme: Scheme, name: str) -> list[int]:
    """The lines on which it is only part of a side."""
    sides = [(side, reaction.line) for reaction in scheme.reactions for side in (reaction.reactants, reaction.products)]
    return [line for side, line in sides if name in side and side != {name: 1}]


def _may_be_zero(scheme: Scheme, name: str) -> bool:
    has_empty_side = not all(reaction.reactants and reaction.products for reaction in scheme.reactions)
    return not has_empty_side and not _lines_with_others(scheme, name)


def warnings_about(text: str, scheme: Scheme, unused: Collection[str]) -> list[str]:
    """Given the text that the scheme was parsed from, and the constants that nothing reads."""
    lacking = [name for name in scheme.species if INITIAL + name not in scheme.constants]
    return [
        *_misspelt(scheme),
        *_begun_with_digits(text, set(scheme.species)),
        *_repeated(scheme.reactions),
        *([_UNCOUPLED] if scheme.lattice and not scheme.diffusion else []),
        *meant_as_initial(unused, lacking),
    ]


def _begun_with_digits(text: str, species: Collection[str]) -> list[str]:
    """Names such as 3PG and 70S. 2X is no such name, nor is 2NO where NO also stands on its own."""
    words = dict.fromkeys(re.findall(r"\w+", re.sub("#.*", "", text)))
    glued = [found for word in words if (found := re.fullmatch(r"([0-9]+)(\D\w*)", word))]
    doubtful = {
        found[2]: found
        for found in reversed(glued)
        if found[2] in species and found[2] not in words and (len(found[2]) > 1 or len(found[1]) > 1)
    }
    return [
        f"{whole} is read as {count} molecules of {name}. If it is one species, begin its name with a letter. "
        f"If not, write '{count} {name}'."
        for whole, count, name in (found.group(0, 1, 2) for found in doubtful.values())
    ]


def _misspelt(scheme: Scheme) -> list[str]:
    def looks(name: str) -> str:
        return unicodedata.normalize("NFKC", name).translate(_LOOK_ALIKE)

    directions = {(s, r.change(s) > 0) for r in scheme.reactions for s in r.reactants | r.products if r.change(s)}

    def is_stray(name: str) -> bool:
        """A gene a and its protein A are each both made and removed, or else given an initial value."""
        return not {(name, True), (name, False)} <= directions and INITIAL + name not in scheme.constants

    alike: dict[str, list[str]] = {}
    for name in scheme.species:
        alike.setdefault(looks(name).casefold().replace("_", ""), []).append(name)
    return [
        f"{one} and {other} are taken for two species. If they are one, spell it with the same characters throughout."
        for names in alike.values()
        for one, other in combinations(names[:4], 2)
        if looks(one) == looks(other) or is_stray(one) or is_stray(other)
    ]


def _repeated(reactions: list[WrittenReaction]) -> list[str]:
    lines: dict[object, list[int]] = {}
    for r in reactions:
        constant = "" if "." in r.constant else r.constant  # two named constants may well be two mechanisms
        key = frozenset(r.reactants.items()), frozenset(r.products.items()), constant
        lines.setdefault(key, []).append(r.line)
    repeats = dict.fromkeys(listing(map(str, found)) for found in lines.values() if len(found) > 1)
    return [f"Lines {found} hold the same reaction. Their rates add up." for found in repeats]


def meant_as_initial(unused: Collection[str], lacking: Collection[str]) -> list[str]:
    """Given the constants that nothing reads, such as X0, and the species that have no initial value."""
    meant = {name: re.sub("(?i)_?(0|₀|init|initial)$|^init(ial)?_?", "", name) for name in unused}
    return [
        f"Nothing reads {name}. If it is the initial value of {species}, write 'initial {species} = ...'."
        for name, species in meant.items()
        if species in lacking
    ]
