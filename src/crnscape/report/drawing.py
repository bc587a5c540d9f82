"""Drawing a run's figures, shared among several processes."""

import base64
import gc
import io
import multiprocessing
import sys
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image

from crnscape.figures.canvas.fonts import quick_families
from crnscape.figures.canvas.saving import save
from crnscape.figures.captions import CAPTIONS
from crnscape.figures.gallery import Entry, Gallery
from crnscape.report.explorer import explorer

NETWORK = "heteroclinic_network"  # the figure in which an escape can be chosen
_PIXELS = 120  # of the page to an inch of a figure: a size to read
_HEAVY = 300_000  # bytes of a figure's file
_SLOWEST = ("descent", "sensitivities", "reactions", NETWORK)  # begun first, so that the processes end together
_shared: list[tuple[Gallery, list[Entry], Path]] = []  # what a forked process finds in its copy of the memory


@dataclass(frozen=True)
class Picture:
    """A figure as the report holds it, or why there is none."""

    name: str
    section: str
    png: str = ""  # in base 64
    width: int = 0
    height: int = 0
    explorer: dict[str, Any] | None = None
    failure: str = ""

    @property
    def title(self) -> str:
        return CAPTIONS[self.name][0]

    @property
    def caption(self) -> str:
        return CAPTIONS[self.name][1]


@contextmanager
def drawing(gallery: Gallery, folder: Path, workers: int) -> Iterator[Callable[[], list[Picture]]]:
    """Starts to save every figure, and gives a function that waits for them. Meanwhile the caller can do other work.

    A forked process has the tables and the imports for nothing. Only on Linux is it safe to fork, and elsewhere a
    new process would cost as much as it saves.
    """
    entries = list(gallery)
    if workers < 2 or sys.platform != "linux":
        yield lambda: [_picture(gallery, entry, folder) for entry in entries]
        return
    quick_families()  # once for all
    ranks = {name: rank for rank, name in enumerate(_SLOWEST)}
    order = sorted(range(len(entries)), key=lambda index: ranks.get(entries[index].name, len(ranks)))
    _shared[:] = [(gallery, entries, folder)]
    try:
        # Each process draws a few figures and ends, so it need not look for garbage.
        with ProcessPoolExecutor(min(workers, len(entries)), multiprocessing.get_context("fork"), gc.disable) as pool:
            pending = {index: pool.submit(_shared_picture, index) for index in order}
            yield lambda: [pending[index].result() for index in range(len(entries))]
    finally:
        _shared.clear()


def _shared_picture(index: int) -> Picture:
    ((gallery, entries, folder),) = _shared
    return _picture(gallery, entries[index], folder)


def _picture(gallery: Gallery, entry: Entry, folder: Path) -> Picture:
    """A figure that cannot be drawn costs no other."""
    try:
        figure = save(folder, entry.name, entry.page, entry.notes)
        choices = explorer(gallery.view, gallery.projection, figure.axes[0]) if entry.name == NETWORK else None
    except Exception as error:
        traceback.print_exc()
        failure = f"The figure “{CAPTIONS[entry.name][0]}” could not be drawn: {error!r}."
        return Picture(entry.name, entry.section, failure=failure)
    width, height = (round(_PIXELS * inches) for inches in figure.get_size_inches())
    png = encoded(_small(folder / f"{entry.name}.png"))
    return Picture(entry.name, entry.section, png, width, height, choices)


def _small(file: Path) -> bytes:
    """A heavy figure is cut to 256 colours, for a third of the bytes. A light one is not worth the time."""
    if file.stat().st_size < _HEAVY:
        return file.read_bytes()
    with Image.open(file) as image, io.BytesIO() as small:
        image.quantize(method=Image.Quantize.FASTOCTREE).save(small, "png", compress_level=3)
        return small.getvalue()


def encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()
