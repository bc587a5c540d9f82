"""A progress bar for long work, in a terminal or a notebook."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
Counter = Callable[[], None]
PATIENCE = 3.0  # seconds. Work that ends sooner shows nothing, and does not pay for importing tqdm.


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """The items, with a bar on standard error once they have taken a while. TQDM_DISABLE=1 hides it."""
    total = len(items) if total is None and isinstance(items, Sized) else total
    rest, began = iter(items), monotonic()
    for done, item in enumerate(rest, 1):
        yield item
        if monotonic() - began > PATIENCE and done != total:
            from tqdm import tqdm

            yield from tqdm(rest, label, total, initial=done, leave=False, mininterval=1.0)


@contextmanager
def counting(label: str, unit: str) -> Iterator[Counter]:
    """The same for work of unknown length, which calls the counter once for each step."""
    began, done, bar = monotonic(), 0, None

    def count() -> None:
        nonlocal done, bar
        done += 1
        if bar is not None:
            bar.update()
        elif monotonic() - began > PATIENCE:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(desc=label, unit=f" {unit}", initial=done, leave=False, mininterval=1.0))

    with ExitStack() as stack:
        yield count
