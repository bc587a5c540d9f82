"""Drawing a run's figures, and putting the page together."""

import base64
import hashlib
import io
import traceback
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import yaml
from PIL import Image

from crnscape.figures import style
from crnscape.figures.captions import CAPTIONS
from crnscape.figures.catalogue import Notes, Page, Plate, network_pages, reactions_page, save
from crnscape.figures.projection import Projection
from crnscape.figures.sweep_pages import sweep_pages
from crnscape.figures.sweep_view import Sweep, place
from crnscape.figures.view import View
from crnscape.files import write_text
from crnscape.model.describe import describe
from crnscape.model.model import Model
from crnscape.report.answer import network_answer
from crnscape.report.explorer import explorer
from crnscape.report.sweep_answer import sweep_answer
from crnscape.report.tables import barriers_table, full_tables, lifetimes_table, states_table
from crnscape.results import Results

_NETWORK = "heteroclinic_network"


def write_report(results: Results, folder: Path) -> None:
    """`figures/` and `report.html`. A figure that cannot be drawn is named in the report, and costs no other."""
    sweep, model = Sweep(results) if "networks" in results.tables else None, results.model()
    view = sweep.view() if sweep else View({name: results.table(name) for name in results.tables})
    projection, where = Projection.choose(view), place(sweep.richest) if sweep else ""
    figures: dict[str, list[dict[str, Any]]] = {"sweep": [], "network": [], "model": []}
    plates, failures = {}, []
    for section, name, page, notes in _pages(sweep, view, projection, model, where):
        try:
            plates[name] = save(folder / "figures", name, page, notes)
        except Exception as error:
            traceback.print_exc()
            failures.append(f"The figure “{CAPTIONS[name][0]}” could not be drawn: {error!r}.")
        else:
            figures[section].append(_figure(plates[name], folder / "figures"))

    script, config = _asset("report.js"), yaml.safe_dump(results.config, sort_keys=False, allow_unicode=True)
    source = results.folder / "record" / "model" / results.config["model"]
    template = jinja2.Template(
        _asset("report.html.j2"), autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    html = template.render(
        results=results,
        where=where,
        sweep_answer=sweep_answer(sweep) if sweep else [],
        network_answer=network_answer(view, results.complete),
        doubts=[*results.doubts, *failures],
        overview=[table for table in (states_table(view), barriers_table(view), lifetimes_table(view)) if table.rows],
        figures=figures,
        network=next((figure for figure in figures["network"] if figure["name"] == _NETWORK), None),
        explorer=explorer(view, projection, plates[_NETWORK].figure.axes[0]) if _NETWORK in plates else None,
        tables=full_tables(results),
        description=describe(model),
        config=config,
        downloads={source.name: _encoded(source.read_bytes()), "config.yaml": _encoded(config.encode())},
        palette={"blue": style.BLUE, "orange": style.ORANGE, "doubt": style.VERMILION, "ink": style.INK},
        css=_asset("report.css"),
        script=script,
        script_hash=_encoded(hashlib.sha256(script.encode()).digest()),
    )
    write_text(folder / "report.html", html)


def _pages(
    sweep: Sweep | None, view: View, projection: Projection, model: Model, where: str
) -> Iterator[tuple[str, str, Page, Notes]]:
    for name, page in sweep_pages(sweep) if sweep else ():
        yield "sweep", name, page, []
    for name, page in network_pages(view, projection):
        yield "network", name, page, [where and f"At {where}."]
    yield "model", "reactions", partial(reactions_page, model), []


def _figure(plate: Plate, folder: Path) -> dict[str, Any]:
    title, caption = CAPTIONS[plate.name]
    width, height = (120 * plate.figure.get_size_inches()).round().astype(int)  # CSS pixels, at a size to read
    with Image.open(folder / f"{plate.name}.png") as image, io.BytesIO() as small:
        image.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(small, "png")  # a third of the size
        png = _encoded(small.getvalue())
    return {"name": plate.name, "title": title, "caption": caption, "png": png, "width": width, "height": height}


def _asset(name: str) -> str:
    return files("crnscape.report").joinpath(name).read_text(encoding="utf-8")


def _encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()
