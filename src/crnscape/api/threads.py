"""What every public call does: it checks its model, keeps linear algebra to one thread, and issues warnings."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from crnscape.diagnostics import remarks
from crnscape.errors import CrnscapeWarning, InputError
from crnscape.kernel.threads import using_threads
from crnscape.model.model import Model

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_controller = cache(ThreadpoolController)


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Most matrices are small, so BLAS's threads would only fight other processes for cores. Its limit comes back.

    The kernel may run as many threads as BLAS was allowed, and does so only for a large elimination.
    """

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        blas = _controller().select(user_api="blas")
        allowed = min((library["num_threads"] for library in blas.info()), default=1)
        with blas.limit(limits=1), using_threads(allowed):
            return function(*args, **kwargs)

    return limited


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {type(model).__name__}. crnscape.load makes one from a file")
    return model


def warn(texts: Iterable[str], model: Model) -> None:
    """On behalf of the user's call to a public function, which `on_one_thread` wraps. `load` has issued the model's."""
    issued = {each.sentence for each in remarks(*model.warnings)}
    for text in texts:
        if text not in issued:
            warnings.warn(text.replace("--finite-size", "finite_size=True"), CrnscapeWarning, stacklevel=4)
