from functools import partial
from math import log

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.integrate import fixed_quad
from scipy.spatial.distance import pdist

import crnscape
from crnscape.figures import style
from crnscape.figures.escapes import basins
from crnscape.figures.grids import draw_switching
from crnscape.figures.plane import draw_network
from crnscape.figures.projection import Projection, Scale, spread
from crnscape.figures.reactions import Diagram, reactions_page
from crnscape.figures.sheet import save
from crnscape.figures.view import Sizes, View
from crnscape.network.caveats import SEPARATE, UNCONVERGED_ESCAPE
from tests.figures.drawn import assert_legible, labelled, pages_of, printed, tables_of, view_of, with_caveat
from tests.support import biomodel, reference

EVERY = {"proxy_network", "heteroclinic_network", "lifetimes", "nep", "descent", "sensitivities"}


def written(tmp_path, text):
    (tmp_path / "model.crn").write_text(text, encoding="utf-8")
    return tmp_path / "model.crn"


def test_one_species_is_drawn_as_its_exact_potential():
    view, ax = view_of("schlogl1"), Figure().subplots()
    draw_network(ax, view, Projection.choose(view))
    x, height = labelled(ax, "escape")[::10].T
    exact = [fixed_quad(lambda q: np.log((11 * q + q**3) / (6 + 6 * q**2)), 1, end, n=20)[0] for end in x]
    assert height == pytest.approx(exact, abs=1e-4)
    assert labelled(ax, "stable state")[:, 0] == pytest.approx([1, 3])


@pytest.mark.slow
def test_no_text_overlaps_in_the_default_run(tmp_path):
    pages = pages_of(view_of("schlogl2"))
    assert set(pages) == EVERY | {"barrier_tree"}
    words = {name: assert_legible(page) for name, page in pages.items()}
    assert {"X1", "X2", *map(str, range(9))} <= set(words["proxy_network"].split())
    for name in ("0 → 1", "0 → 5", "2 → 1", "2 → 3", "6 → 5", "6 → 7", "8 → 3", "8 → 7"):
        assert name in words["descent"] and name in words["nep"]
    assert not any("unconverged" in text for text in words.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["schlogl1", "selkov", "lopsided", "toggle", "schlogl4", "schlogl6", 26, 233, 573, 12]
)
def test_no_text_overlaps(model, tmp_path):
    source = biomodel(model) if isinstance(model, int) else model
    for page in pages_of(view_of(source)).values():
        assert_legible(page)
    model = crnscape.load(source)
    assert set(model.species) <= set(assert_legible(partial(reactions_page, model)).split())


@pytest.mark.slow
def test_64_attractors_are_apart_and_the_projection_is_stated(tmp_path):
    view = view_of("schlogl6", d=0.02)
    projection = Projection.choose(view)
    marks = projection(view.q[view.attractors.index])
    assert len(marks) == 64 and pdist(marks / np.ptp(marks, axis=0)).min() > 0.01
    words = {name: assert_legible(page) for name, page in pages_of(view).items()}
    assert "Projected onto two sums of the 6 species" in words["heteroclinic_network"]
    assert set(map(str, view.attractors.index)) <= set(words["barrier_tree"].split())
    assert sorted(map(len, view.classes)) == [6] * 4 + [30] * 4 + [60] * 4  # 6·C(5, k), up and down


@pytest.mark.slow
def test_what_did_not_converge_is_marked_in_every_figure(tmp_path):
    tables = tables_of("lopsided")
    escapes, paths = tables["escapes"], tables["paths"]
    escapes.loc[0, "status"] = "unconverged"
    escapes.loc[3, ["status", "action"]] = "failed", np.nan
    gone = (
        (paths["kind"] == "escape")
        & (paths["stable"] == escapes["stable"][3])
        & (paths["saddle"] == escapes["saddle"][3])
    )
    tables["paths"] = paths[~gone]
    for name in ("attractors", "lifetimes"):
        tables[name] = with_caveat(tables[name], UNCONVERGED_ESCAPE)
    pages = pages_of(View(tables))
    words = {name: assert_legible(page) for name, page in pages.items() if name != "proxy_network"}
    assert [name for name, text in words.items() if "unconverged" not in text] == []
    assert [name for name, text in words.items() if "failed" not in text and "No path was found" not in text] == []


def test_separate_pieces_are_not_drawn_on_one_scale():
    tables = tables_of("schlogl1")
    tables["attractors"] = with_caveat(tables["attractors"].assign(nep=0.0), SEPARATE)
    view, ax = View(tables), Figure().subplots()
    draw_network(ax, view, Projection.choose(view))
    assert ax.get_ylabel() == "NEP above the start of each escape"


@pytest.mark.parametrize(
    ("text", "names", "said"),
    [
        ("0 --1--> X\nX --1--> 0", {"proxy_network"}, "stable state"),
        ("0 --1--> X\nX --2--> 2 X", set(), ""),
        ("0 --1--> X\n2 X + Y --1--> 3 X\nX --3--> Y\nX --1--> 0", {"proxy_network", "cycles"}, "stable cycle"),
        ("A --2--> 2A\nA --1--> 0\n2A --1--> A", EVERY, "conditional on survival"),
    ],
    ids=["one state", "no fixed point", "a cycle", "extinction"],
)
def test_few_states_are_a_normal_result(text, names, said, tmp_path):
    pages = pages_of(view_of(written(tmp_path, text)))
    assert set(pages) == names
    assert said in " ".join(assert_legible(page) for name, page in pages.items() if "network" in name)


def test_the_tree_joins_basins_at_the_lowest_way_between_them():
    """Against minimax paths by Floyd and Warshall, on a network whose cycles do not balance."""
    view = view_of("lopsided")
    ids, nep = list(view.attractors.index), view.attractors["nep"]
    way = pd.DataFrame(np.inf, ids, ids)
    for row in view.tables["escapes"].itertuples():
        way.loc[row.stable, row.target] = min(way.loc[row.stable, row.target], nep[row.stable] + row.action)
    way = np.minimum(way, way.T).to_numpy()
    for k in range(len(ids)):
        way = np.minimum(way, np.maximum(way[:, [k]], way[[k]]))
    pending = basins(view)
    assert len(pending) == 1 and sorted(pending[0].states) == ids
    while pending:
        basin = pending.pop()
        pending += basin.parts
        for one, other in zip(basin.parts, basin.parts[1:], strict=False):
            assert basin.level == pytest.approx(way[ids.index(one.states[0]), ids.index(other.states[0])])


def test_mirror_images_share_a_panel_and_unequal_escapes_do_not():
    assert [len(group) for group in view_of("schlogl2").classes] == [2, 2, 2, 2]
    heights = [group[0].row["action"] for group in view_of("lopsided").classes]
    assert heights == pytest.approx(sorted(escape["action"] for escape in reference("lopsided")["escapes"]))


def test_sensitivities_are_ranked_by_size(tmp_path):
    figure, _ = printed(pages_of(view_of("schlogl1"))["sensitivities"])
    (ax,) = (ax for ax in figure.axes if ax.get_title("left") == "0 → 1")
    lengths = [bar.get_width() for bar in sorted(ax.patches, key=lambda bar: bar.get_y())]
    assert np.abs(lengths).tolist() == sorted(np.abs(lengths), reverse=True)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert lengths[names.index("k0")] == pytest.approx(-0.3217505544, rel=1e-5)


def test_switching_times_beyond_floating_point_are_drawn_with_their_intervals():
    columns = ["volume", "predicted_log_time", "log_time", "log_time_low", "log_time_high", "diagnostics"]
    rows = [(10.0, log(100), log(80), log(50), log(200), ()), (1e4, 1000 * log(10), np.nan, log(1e3), np.inf, ())]
    ax = Figure().subplots()
    draw_switching(ax, pd.DataFrame(rows, columns=columns), Sizes())
    assert ax.collections[0].get_segments()[0] == pytest.approx(np.log10([[100, 50], [100, 200]]))
    assert labelled(ax, "V = 10000, no switch seen: lower limit")[0] == pytest.approx([1000, 3])


@pytest.mark.parametrize(
    ("values", "scale"), [([1, 3], "linear"), ([0, 5], "linear"), ([1e-4, 3, 1e3], "log"), ([0, 1e-3, 50], "symlog")]
)
def test_amounts_that_span_decades_get_a_logarithmic_axis(values, scale):
    assert Scale.suiting(values).name == scale


def test_a_reaction_diagram_has_the_complexes_and_the_regulators():
    selkov = Diagram.of(crnscape.load("selkov"))
    assert set(selkov.complexes) == {(), (("X1", 1),), (("X2", 1),), (("X1", 1), ("X2", 2)), (("X2", 3),)}
    assert (len(selkov.transitions), selkov.influences) == (6, [])
    assert sorted(species for species, *_ in Diagram.of(crnscape.load("toggle")).influences) == [0, 1]


def test_labels_in_a_column_keep_their_order_and_distance():
    rng = np.random.default_rng(0)
    for count in rng.integers(2, 17, 100):
        wanted = rng.random(count) ** 4
        placed = spread(wanted, 0.055)
        assert np.diff(placed[np.argsort(wanted)]).min() > 0.055 - 1e-12
        assert placed.min() >= 0 and placed.max() <= 1 + 1e-12


def test_a_common_factor_keeps_clear_of_a_title():
    def page(figure):
        ax = figure.subplots()
        ax.plot([1e-6, 3e-6])
        ax.set_title("a title")
        return []

    assert "×10⁻⁶" in assert_legible(page)


def test_names_are_never_mathtext_and_files_repeat_to_the_byte(tmp_path):
    def page(figure):
        figure.subplots().set(xlabel=style.plain(r"$\frac{a$"), ylabel=style.plain(r"\$ $\nosuch$ \\$"))
        return [r"At $\frac{a$."]

    for name in ("a.1", "b"):
        save(tmp_path, name, page)
    for suffix in ("png", "pdf"):
        assert (tmp_path / f"a.1.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()
    assert Image.open(tmp_path / "b.png").info["dpi"][0] == pytest.approx(300, abs=0.1)
    assert b"/Type3" not in (tmp_path / "b.pdf").read_bytes()
