"""Sites in which the same reactions happen, and between which molecules hop."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import prod

DIMENSIONS = {"ring": 1, "chain": 1, "grid": 2, "torus": 2, "complete": 1}  # how many numbers give the size


@dataclass(frozen=True)
class Lattice:
    """A model's species come site by site, so `q.reshape(*shape, len(species))` lays a state out in space.

    Attributes:
        kind: "ring", "chain", "grid", "torus" or "complete".
        shape: The number of sites, or those of rows and columns.
        species: The names of one site's species. X is X_3 in the third site, and X_2_5 in row 2 and column 5.
    """

    kind: str
    shape: tuple[int, ...]
    species: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.kind} {' x '.join(map(str, self.shape))}"

    @property
    def sites(self) -> int:
        """Their number."""
        return prod(self.shape)

    @cached_property
    def suffixes(self) -> list[str]:
        """For each site, what its species' names end in."""
        return ["".join(f"_{k + 1}" for k in place) for place in product(*map(range, self.shape))]

    @cached_property
    def bonds(self) -> list[tuple[int, int]]:
        """Each pair of neighbours once, so that a ring of two is a chain of two."""
        if self.kind == "complete":
            return list(combinations(range(self.sites), 2))
        found = []
        for site, place in enumerate(product(*map(range, self.shape))):
            for axis, (k, length) in enumerate(zip(place, self.shape, strict=True)):
                stride = prod(self.shape[axis + 1 :])
                if k + 1 < length:
                    found.append((site, site + stride))
                elif self.kind in ("ring", "torus") and length > 2:
                    found.append((site, site - k * stride))
        return found
