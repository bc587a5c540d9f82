"""How much the readers take on. Each bound is arbitrary, far above what can be solved, and reached within seconds."""

from collections.abc import Iterable

from crnscape.errors import InputError

FILE_BYTES = 20_000_000  # also of a model that is unpacked from an archive
ARCHIVE_BYTES = 100_000_000
ARCHIVE_FILES = 10_000
TEXT_CHARACTERS = 2_000_000  # of reaction text or Antimony
XML_ELEMENTS = 500_000
SPECIES = 2_000
REACTIONS = 20_000
STOICHIOMETRY = 100  # molecules on one side in reaction text, where that is also the order of the rate
JUMP = 1e9  # a stoichiometry in SBML and Antimony
NESTING = 100  # levels of one formula, with its functions and rules written out
XML_NESTING = 400
FORMULA_TERMS = 20_000  # numbers, names and operators in one formula, with its functions and rules written out
MODEL_TERMS = 200_000  # the same over all formulas
SECOND_DERIVATIVES = 100_000  # over all rates: the square of the number of species that each reads
POOLS = 200  # different factors such as Total − X
COMPARISONS = 500  # in a condition, multiplied out
EVENTS = 2_000
ANTIMONY_SECONDS = 10  # of processor time

TOO_DEEP = (
    f"a formula is nested more than {NESTING} levels deep once its functions and rules are written out, "
    "which is the limit. Simplify it"
)


def check_bytes(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{what} is larger than the limit of {limit // 10**6} MB. "
            "Check that it is the right one, or save the model alone, without annotations and layout"
        )


def check_size(species: int, reactions: int) -> None:
    for count, limit, what in (species, SPECIES, "species"), (reactions, REACTIONS, "reactions"):
        if count > limit:
            raise InputError(
                f"the model has more than {limit:,} {what}, which is the limit. "
                "Cut it down to the part that switches, and treat the rest as constant"
            )


def check_derivatives(species_read: Iterable[int]) -> None:
    """Given how many species each rate depends on."""
    if sum(count**2 for count in species_read) > SECOND_DERIVATIVES:
        raise InputError(
            f"the rates have more than {SECOND_DERIVATIVES:,} second derivatives, which is the limit. "
            "Cut the model down, or hold the species that hardly change"
        )
