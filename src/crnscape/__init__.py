"""Steady states, escape paths, barriers and lifetimes of stochastic reaction networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crnscape.api.escape import escape
    from crnscape.api.network import Network, heteroclinic_network
    from crnscape.errors import CrnscapeWarning, InputError
    from crnscape.escapes.options import AfgdOptions
    from crnscape.escapes.result import Escape, Status
    from crnscape.model.model import Model
    from crnscape.readers.load import load

__all__ = [
    "AfgdOptions",
    "CrnscapeWarning",
    "Escape",
    "InputError",
    "Model",
    "Network",
    "Status",
    "escape",
    "heteroclinic_network",
    "load",
]

# Each name is imported when it is first used, so that a workflow job pays only for what it needs.
_HOMES = ("errors", "escapes.options", "escapes.result", "model.model", "readers.load", "api.escape", "api.network")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if (found := getattr(import_module(f"crnscape.{home}"), name, None)) is not None:
                globals()[name] = found
                return found
    raise AttributeError(f"module 'crnscape' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
