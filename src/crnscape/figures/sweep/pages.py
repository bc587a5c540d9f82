"""The figures that a sweep adds."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from crnscape.figures.canvas import style
from crnscape.figures.canvas.sheet import Notes, Page, Sheet, panels
from crnscape.figures.sweep.lines import (
    Line,
    draw_barriers,
    draw_bifurcation_diagram,
    draw_lifetimes,
    draw_periods,
    draw_potentials,
)
from crnscape.figures.sweep.phases import NAMED_SCENARIOS, draw_counts, draw_phases, draw_scenarios
from crnscape.figures.views.sweep import Sweep, within

_SPECIES = 4  # panels of a bifurcation diagram


def sweep_pages(sweep: Sweep) -> Iterator[tuple[str, Page]]:
    """Beyond the parameters that a figure has room for, it shows a cut, and says which."""
    config, swept = sweep.source.config, sweep.source.swept
    lengths = {name: len(set(values)) for name, values in config.get("sweep", {}).items()}
    axes = sorted((name for name in lengths if lengths[name] > 1), key=lambda name: -lengths[name])
    if len(axes) > 1:
        yield "phase_diagram", partial(_phases, sweep, [f"param_{name}" for name in lengths if name in axes[:2]])
    if config.get("scenarios"):
        yield "scenarios", partial(_scenarios, sweep, [key for key in sweep.keys if key[6:] not in lengths])
    if len(swept) == 1:
        line, note = Line(sweep, swept[0], sweep.cases), ""
    elif axes:
        cases, note = sweep.cut([f"param_{axes[0]}"])
        line = Line(sweep, axes[0], cases)
    else:
        return
    lives = sweep.lifetimes
    for name, table, page in (
        ("bifurcation_diagram", sweep.places, _bifurcations),
        ("sweep_periods", sweep.cycles, partial(_single, draw_periods)),
        ("sweep_barriers", sweep.escapes, partial(_single, draw_barriers)),
        ("sweep_nep", sweep.states[sweep.states.duplicated("case")], partial(_single, draw_potentials)),
        ("sweep_lifetimes", lives[np.isfinite(lives["log_lifetime"])], partial(_single, draw_lifetimes)),
    ):
        if len(line.values) > 1 and len(within(table, line.cases)):
            yield name, partial(page, line, note)


def _bifurcations(line: Line, note: str, sheet: Sheet) -> Notes:
    every = line.sweep.source.species
    shown = line.sweep.leading_species(_SPECIES)
    axes = panels(sheet, len(shown), sharex=True)
    sheet.set_size_inches((5.0, 3.6) if len(shown) == 1 else (style.WIDE, 3.3 if len(shown) < 4 else 5.4))
    for ax, species in zip(axes, shown, strict=True):
        draw_bifurcation_diagram(ax, line, species)
    for ax in axes[:2] if len(axes) == 4 else ():
        ax.set_xlabel("")
    return [
        note,
        f"The {len(shown)} of the {len(every)} species that vary most." * (len(shown) < len(every)),
        _unproven(line),
    ]


def _unproven(line: Line) -> str:
    count = int((~line.cases["complete"]).sum())
    return f"At {count} of the {len(line.cases)} values the list of fixed points is not proven complete." * bool(count)


def _single(draw: Callable[[Axes, Line], None], line: Line, note: str, sheet: Sheet) -> Notes:
    draw(sheet.subplots(), line)
    return [note]


def _phases(sweep: Sweep, keys: list[str], sheet: Sheet) -> Notes:
    cases, note = sweep.cut(keys)
    sheet.set_size_inches(style.WIDE, 3.6)
    left, right = sheet.subplots(1, 2)
    draw_phases(left, sweep, cases, keys)
    draw_counts(right, cases, keys)
    left.set_title("most stable state")
    right.set_title("number of stable states")
    return [note]


def _scenarios(sweep: Sweep, keys: list[str], sheet: Sheet) -> Notes:
    cases, note = sweep.cut(keys)
    sheet.set_size_inches(style.WIDE, float(np.clip(1.4 + 0.25 * min(len(cases), NAMED_SCENARIOS), 2.2, 9)))
    species = sweep.leading_species(1)[0]
    columns = {
        f"max_{species}": style.amount_label(sweep.units, species),
        "nep": "NEP",
        "barrier": "lowest barrier out",
    }
    for ax, (column, label) in zip(sheet.subplots(1, 3, sharey=True), columns.items(), strict=True):
        draw_scenarios(ax, sweep, cases, keys, column, label)
    return [note]
