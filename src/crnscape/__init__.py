"""Steady states, escape paths, barriers and lifetimes of stochastic reaction networks.

    model = crnscape.load("schlogl1")                              # reaction text, SBML or Antimony
    network = crnscape.heteroclinic_network(model, volumes=[600])  # states, barriers and lifetimes, as tables
    network.plot()

`time_course` and `first_passage` say what happens by when. `escape` gives one path, `parameter_sweep` a network at each
of many values, `fit` the parameters that give a wanted behaviour, and `open_results` the results of `crnscape run`.
`help` explains each.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crnscape.api.escape import escape as escape
    from crnscape.api.fit import Fit as Fit
    from crnscape.api.fit import fit as fit
    from crnscape.api.folder import open_results as open_results
    from crnscape.api.network import Network as Network
    from crnscape.api.network import heteroclinic_network as heteroclinic_network
    from crnscape.api.sweep import Sweep as Sweep
    from crnscape.api.sweep import parameter_sweep as parameter_sweep
    from crnscape.api.time import FirstPassage as FirstPassage
    from crnscape.api.time import TimeCourse as TimeCourse
    from crnscape.api.time import first_passage as first_passage
    from crnscape.api.time import time_course as time_course
    from crnscape.errors import CrnscapeWarning as CrnscapeWarning
    from crnscape.errors import InputError as InputError
    from crnscape.escapes.options import AfgdOptions as AfgdOptions
    from crnscape.escapes.result import Escape as Escape
    from crnscape.escapes.result import Status as Status
    from crnscape.fitting.targets import Barrier as Barrier
    from crnscape.fitting.targets import Lifetime as Lifetime
    from crnscape.fitting.targets import Occupancy as Occupancy
    from crnscape.fitting.targets import Position as Position
    from crnscape.model.model import Model as Model
    from crnscape.readers.load import load as load

# Each name is imported when it is first used, so that a workflow job pays only for what it needs.
_NAMES = {
    "api.escape": ("escape",),
    "api.fit": ("Fit", "fit"),
    "api.folder": ("open_results",),
    "api.network": ("Network", "heteroclinic_network"),
    "api.sweep": ("Sweep", "parameter_sweep"),
    "api.time": ("FirstPassage", "TimeCourse", "first_passage", "time_course"),
    "errors": ("CrnscapeWarning", "InputError"),
    "escapes.options": ("AfgdOptions",),
    "escapes.result": ("Escape", "Status"),
    "fitting.targets": ("Barrier", "Lifetime", "Occupancy", "Position"),
    "model.model": ("Model",),
    "readers.load": ("load",),
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'crnscape' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"crnscape.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
