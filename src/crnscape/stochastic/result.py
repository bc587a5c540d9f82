"""What either method finds about one community at one volume. Modes are numbered from 0 within it."""

from dataclasses import dataclass
from math import inf, nan

from crnscape.arrays import Array
from crnscape.network.columns import Caveats
from crnscape.stochastic.options import FiniteSizeMethod

NO_WAY_ON = "a state can be reached that no reaction leaves, although nothing has died out"
DYING = -1  # in place of a mode, as the target of a passage
MODE_GAP = 2.5  # between the time scales of passage and of relaxation. Within one peak neighbours differ by 2 at most.
MODE_DIP = 0.5  # the density between two modes, at most, over that on the lower peak
SLOW_PROMOTER = 10.0  # times a mode's own relaxation time. The rate equations then take that long, and mislead.
ModePair = tuple[int, int]  # a passage's source and target


@dataclass(frozen=True, eq=False)
class Mode:
    """A metastable set of states."""

    attractor: int | None
    q: Array  # (species,)
    relaxation_time: float  # in which a trajectory forgets where in the mode it began
    log_probability: float = nan
    log_probability_error: float = nan
    log_lifetime: float = nan  # the mean time until another mode is reached, or something dies out
    log_lifetime_error: float = nan
    caveats: Caveats = ()


@dataclass(frozen=True)
class Passage:
    source: int
    target: int
    method: FiniteSizeMethod
    log_time: float = nan  # the mean, among the trajectories that arrive
    log_error: float = nan
    log_chance: float = nan  # of arriving at all
    caveats: Caveats = ()


@dataclass(frozen=True, eq=False)
class Distribution:
    q: Array  # (cells, axes)
    log_probability: Array  # (cells,)
    caveats: Caveats = ()
    species: tuple[str, ...] = ()  # along the axes, if they are not the community's


@dataclass(frozen=True, eq=False)
class Solution:
    modes: tuple[Mode, ...]
    passages: tuple[Passage, ...]
    distribution: Distribution | None = None
    log_rates: Array | None = (
        None  # (modes, modes + 1): the direct ones, if the times were made of them. NaN if unknown.
    )
    log_rate_errors: Array | None = None

    @property
    def is_mortal(self) -> bool:
        """Whether the probabilities are those among the trajectories that survive."""
        return any(passage.target == DYING and passage.log_time != inf for passage in self.passages)
