"""Drawing a run's figures, in several processes, and putting the report together."""

import base64
import gc
import hashlib
import io
import multiprocessing
import sys
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import yaml
from matplotlib.axes import Axes
from PIL import Image

from crnscape.arrays import Array
from crnscape.figures import style
from crnscape.figures.captions import CAPTIONS
from crnscape.figures.escapes import RANKED, excess, ranked, refinement
from crnscape.figures.gallery import Entry, Gallery
from crnscape.figures.plane import escape_lines
from crnscape.figures.projection import Projection, Scale
from crnscape.figures.sheet import save
from crnscape.figures.style import quick_families
from crnscape.figures.view import EscapeView, View, leading, resampled, with_unit
from crnscape.files import write_text
from crnscape.model.describe import describe
from crnscape.model.model import Model
from crnscape.report.numbers import checks
from crnscape.report.summary import HEADINGS, Notes, cited, unit_remarks
from crnscape.report.sweep import sweep_tables
from crnscape.report.sweep_words import sweep_answer
from crnscape.report.tables import MOST_ROWS, escape_key, finite_size_tables, full_tables, network_tables, some_species
from crnscape.report.time import fates_table, swept_time_tables, time_tables, time_words
from crnscape.report.words import capitalised, network_answer, paragraphs, way
from crnscape.results import Results

NETWORK = "heteroclinic_network"  # the figure in which an escape can be chosen
_PIXELS = 120  # of the page to an inch of a figure: a size to read
_HEAVY = 300_000  # bytes of a figure's file
_SLOWEST = ("descent", "sensitivities", "reactions", NETWORK)  # begun first, so that the processes end together
_shared: list[tuple[Gallery, list[Entry], Path]] = []  # what a forked process finds in its copy of the memory
_POINTS = 12_000  # of all the paths together, within the bounds below for each
_FEWEST, _MOST = 24, 240
_VALUES = 25  # of a sweep, whose states are listed. The tables below have them all


def write_report(results: Results, folder: Path, workers: int = 1, model: Model | None = None) -> None:
    """Writes `figures/` and `report.html`. Giving the `model` spares reading its file again."""
    gallery = Gallery(results, model)
    with drawing(gallery, folder / "figures", workers) as finished:
        template = jinja2.Template(
            _asset("report.html.j2"), autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
        )
        content = _words(results, gallery) | _record(results) | _assets()
        pictures = finished()
    drawn = [picture for picture in pictures if not picture.failure]
    network = next((picture for picture in drawn if picture.name == NETWORK), None)
    html = template.render(
        content,
        undrawn=[picture.failure for picture in pictures if picture.failure],
        figures={
            section: [p for p in drawn if p.section == section]
            for section in ("sweep", "time", "finite_size", "network", "model")
        },
        network=network,
        explorer=network and network.explorer,
    )
    write_text(folder / "report.html", html)


def _words(results: Results, gallery: Gallery) -> dict[str, Any]:
    view, model = gallery.view, gallery.model
    of_sweep = sweep_answer(gallery.sweep) if gallery.sweep else []
    of_network = paragraphs(time_words(view)) + (
        network_answer(view, model.lattice, results.complete) if gallery.has_network else []
    )
    of_network += paragraphs({"Units": [unit_remarks(model, view)]})
    sweep = gallery.sweep
    swept = [*swept_time_tables(sweep, MOST_ROWS), *sweep_tables(sweep, _VALUES)] if sweep else []
    in_time = [table.head(MOST_ROWS) for table in time_tables(view)]
    finite_size = [table.head(MOST_ROWS) for table in finite_size_tables(view)]
    overview = [
        table.head(MOST_ROWS) for table in (fates_table(view), *network_tables(view, model.lattice)) if table.rows
    ]
    in_words = [caveat for paragraph in of_sweep + of_network for caveat in paragraph.caveats]
    notes = Notes.of(results, view, swept + in_time + finite_size + overview, in_words)
    return {
        "results": results,
        "where": gallery.where,
        "sweep_answer": of_sweep,
        "network_answer": of_network,
        "cited": lambda caveats: cited(notes.numbers(caveats)),
        "sections": {kind.name.lower(): (HEADINGS[kind], said) for kind, said in notes.sections.items()},
        "swept": list(map(notes.applied, swept)),
        "in_time": list(map(notes.applied, in_time)),
        "finite_size": list(map(notes.applied, finite_size)),
        "overview": list(map(notes.applied, overview)),
        "tables": full_tables(results),
        "description": describe(model),
    }


def _record(results: Results) -> dict[str, Any]:
    """What it takes to repeat the run."""
    config = yaml.safe_dump(results.config, sort_keys=False, allow_unicode=True)
    source = results.folder / "record" / "model" / results.config["model"]
    downloads = {source.name: encoded(source.read_bytes()), "config.yaml": encoded(config.encode())}
    return {"config": config, "downloads": downloads}


def _assets() -> dict[str, Any]:
    script = _asset("report.js")
    return {
        "palette": {"blue": style.BLUE, "orange": style.ORANGE, "doubt": style.VERMILION, "ink": style.INK},
        "css": _asset("report.css"),
        "script": script,
        "script_hash": encoded(hashlib.sha256(script.encode()).digest()),
    }


def _asset(name: str) -> str:
    return files("crnscape.report").joinpath("assets", name).read_text(encoding="utf-8")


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


def explorer(view: View, projection: Projection, ax: Axes) -> dict[str, Any]:
    """What the page needs to show any one escape: its place in the figure, its path, its checks and sensitivities.

    `ax` is the saved figure of the network. Positions on it are in thousandths of its width.
    """
    projection = projection.around_escapes(view)  # as the figure is
    routes, page = view.by_height[:MOST_ROWS], ax.figure.bbox
    count = int(np.clip(_POINTS / len(routes), _FEWEST, _MOST))
    lines, escapes = dict(zip(view.routes, escape_lines(view, projection), strict=True)), {}
    for route in routes:
        # An escape that winds round a cycle needs more points.
        points = min(count * max(len(lines[route]) // _MOST, 1), _POINTS // len(routes) + count)
        x, y = _thinned(ax.transData.transform(lines[route][:, :2]), points).T * 1000 / page.width
        y = 1000 * page.height / page.width - y
        escapes[escape_key(*route.ends)] = {
            "title": capitalised(way(view, route.row)) + route.mark,
            "doubted": route.doubted,
            "winds": view.winds(route),
            "line": " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True) if len(route.q) or route.doubted),
            "checks": checks(route.row, route.q),
            "charts": _charts(view, route, points) if len(route.q) else [],
            "sensitivities": _sensitivities(view.rows("sensitivities", route)),
        }
    return {"height": round(1000 * page.height / page.width, 1), "order": list(escapes), "escapes": escapes}


def _charts(view: View, route: EscapeView, count: int) -> list[dict[str, Any]]:
    distance, nep, *amounts = resampled(np.column_stack([route.distance, route.nep, route.q]), route.distance, count).T
    picked = leading(route.q, len(style.SERIES))
    is_log = Scale.suiting(route.q[[0, -1]][:, picked]).name == "log" and route.q[:, picked].min() > 0
    names = [with_unit(name, view.units.of(name)) for name in view.species]
    along = "distance along the escape"
    charts = [
        _chart(
            f"Path{some_species(view, picked)}", along, distance, {names[k]: amounts[k] for k in picked}, bool(is_log)
        ),
        _chart("NEP above the start", along, distance, {"": nep}),
    ]
    history = view.rows("history", route)
    gaps = np.column_stack([history["iteration"], excess(history, route.row["action"])])
    gaps = np.vstack([gaps, np.column_stack(refinement(view, route))])
    if len(gaps := _thinned(gaps[np.isfinite(gaps[:, 1])], count)) > 1:
        errors = np.fmax(gaps[:, 1], route.row["action_error"] / route.row["action"])  # less has no meaning
        charts.append(_chart("Descent: relative error", "iteration", gaps[:, 0], {"": errors}, True))
    return charts


def _chart(title: str, label: str, x: Array, curves: dict[str, Array], log: bool = False) -> dict[str, Any]:
    drawn = [{"name": name, "colour": style.SERIES[k], "y": _short(y)} for k, (name, y) in enumerate(curves.items())]
    return {"title": title, "label": label, "x": _short(x), "curves": drawn, "log": log}


def _sensitivities(rows: pd.DataFrame) -> list[tuple[str, float]]:
    top = ranked(rows).head(RANKED)
    return list(zip(top["parameter"], _short(top["log_derivative"].to_numpy()), strict=True))


def _thinned(rows: Array, count: int) -> Array:
    return rows[np.unique(np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int))]


def _short(values: Array) -> list[float]:
    return [float(f"{value:.5g}") for value in np.nan_to_num(values).tolist()]
