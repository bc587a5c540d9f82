"""Read-only dictionaries and arrays, so that nothing which was computed from a model can go out of date."""

from typing import Any, NoReturn, TypeVar

import numpy as np

Value = TypeVar("Value")
AnyArray = TypeVar("AnyArray", bound=np.ndarray)


class FrozenDict(dict[str, Value]):
    """A dict that refuses changes. Unlike a `MappingProxyType` it can be pickled, and written as JSON."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError('a model cannot be changed. For other values, make a new one: model.at({"k": 2})')

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def read_only(array: AnyArray) -> AnyArray:
    array.flags.writeable = False
    return array
