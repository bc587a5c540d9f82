"""The ways to find a path of least action. Each is a `Minimiser`, and so are the benchmark's baselines."""

from collections.abc import Callable

from crnscape.escapes.candidate import Candidate
from crnscape.escapes.guess import Relaxation
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem

# The relaxation from the end down to the start, if there is one, is a first guess. None means that no path was found.
Minimiser = Callable[[Problem, EscapeOptions, Relaxation | None], Candidate | None]
