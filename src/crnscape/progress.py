"""A progress bar for long work, in a terminal or a notebook."""

from collections.abc import Iterable, Iterator, Sized
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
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
