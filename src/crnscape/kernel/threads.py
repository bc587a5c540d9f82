"""How many threads the kernel may run at once. No result depends on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

MOST_THREADS = 4  # a product of matrices is split no further
_threads = ContextVar("threads", default=1)


def threads() -> int:
    return _threads.get()


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    token = _threads.set(max(1, min(count, MOST_THREADS)))
    try:
        yield
    finally:
        _threads.reset(token)
