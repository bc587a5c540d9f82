"""What to solve at each volume, and by which method."""

from collections.abc import Sequence
from dataclasses import dataclass

from crnscape.errors import InputError
from crnscape.finite_size.community import Community, communities
from crnscape.finite_size.result import Goal, Method
from crnscape.network.doubts import Doubt
from crnscape.network.rates import checked_volumes
from crnscape.network.solved import Solved
from crnscape.simulation.expressions import Unsupported
from crnscape.simulation.places import Places

METHODS = ("auto", *map(str, Method))


@dataclass(frozen=True)
class FiniteSizeOptions:
    method: str = "auto"  # or "master_equation", or "sampling"
    events: float = 2e9  # that sampling aims to stay within at each volume, in all the replicates together
    replicates: int = 16  # independent samplings, whose scatter gives the error
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"the finite-size method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.replicates < 4:
            raise InputError(f"a sampling error needs at least 4 replicates, not {self.replicates}")
        if not self.replicates <= self.events <= 1e15:
            raise InputError(f"the events must number between one for each replicate and 1e15, not {self.events:g}")


@dataclass(frozen=True, eq=False)
class Piece:
    """One job, on one community at one volume."""

    community: Community
    number: int  # of the community, among those at its volume
    goals: tuple[Goal, ...]


def plan_finite_size(
    solved: Solved, volumes: Sequence[float], options: FiniteSizeOptions
) -> tuple[list[Piece], list[Doubt]]:
    """Independent pieces of work, and the reason for whatever has none."""
    if not len(volumes):
        raise InputError("--finite-size answers at a given size: add --volume or --cell-volume")
    pieces: list[Piece] = []
    doubts = []
    for volume in checked_volumes(volumes):
        try:
            found = communities(Places(solved, volume))
        except Unsupported as reason:
            doubts.append(Doubt(f"No finite-size results at V = {volume:g}: {reason}.", True))
        else:
            pieces += [Piece(community, number, tuple(community.wanted)) for number, community in enumerate(found)]
    return pieces, doubts
