"""A page as a PNG file and a PDF file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import FigureCanvasPdf
from matplotlib.figure import Figure
from PIL import Image

from crnscape.figures.canvas import style
from crnscape.figures.canvas.fonts import quick_families
from crnscape.figures.canvas.sheet import Page, fill
from crnscape.files import atomic

DPI = 300
_COMPRESSION = 2  # zlib's level. Its default of 6 takes twice as long, for files that are a tenth smaller.


def save(folder: Path, name: str, page: Page, notes: Sequence[str] = ()) -> Figure:
    """Draws a page in the project's style, whatever the user's matplotlibrc says, as NAME.png and NAME.pdf."""
    with style.applied(quick_families()):
        figure = laid_out(page, notes)
        canvas = figure.canvas
        assert isinstance(canvas, FigureCanvasAgg)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        with atomic(folder / f"{name}.png") as draft:
            image.save(draft, dpi=(DPI, DPI), compress_level=_COMPRESSION)
        with atomic(folder / f"{name}.pdf") as draft:
            FigureCanvasPdf(figure).print_figure(draft, metadata={"CreationDate": None})
        figure.set_canvas(canvas)
    return figure


def laid_out(page: Page, notes: Sequence[str] = ()) -> Figure:
    """A figure with everything in its final place. Otherwise each format would pay for a layout, and they differ."""
    figure = Figure(style.SIZE, dpi=DPI, layout="constrained")
    FigureCanvasAgg(figure)
    fill(figure, page, notes)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    return figure
