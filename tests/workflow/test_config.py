"""Configs, sweeps and scenario tables, as people write them."""

import re
from dataclasses import fields

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crnscape.errors import InputError
from crnscape.escapes.options import AfgdOptions
from crnscape.network.landscape import LandscapeOptions
from crnscape.pipeline.config import SWITCHES, Case, Config
from crnscape.pipeline.settings import Document, read_scenarios, read_yaml, resolve, schema, values_of
from crnscape.stochastic.options import FiniteSizeOptions, SimulationOptions
from tests.support import ROOT

MANUAL = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
CLEAN = """\
model: schlogl2
tolerance: 1e-3
set:
  κ: 1/4
  on: -2
hold: [NO]
volume: 300
afgd:
  points: 1e2
"""


def read(folder, text, encoding="utf-8"):
    (folder / "config.yaml").write_bytes(text.encode(encoding))
    return resolve([Document({"model": "schlogl1"}), read_yaml(folder / "config.yaml")])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r").rstrip(), "utf-8"),
        (CLEAN.replace("  ", "\t").replace(": ", ":\t"), "utf-8"),
        (CLEAN.replace(" ", "\u00a0").replace("-2", "−2").replace("e-3", "e–3"), "utf-8"),
        (CLEAN.replace("schlogl2", "“schlogl2”").replace(" [NO]", "\n  – NO"), "utf-8"),
    ],
)
def test_a_config_means_the_same_however_it_was_saved(tmp_path, text, encoding):
    config = read(tmp_path, text, encoding)
    assert config.model.endswith("schlogl2.crn")
    assert (config.set, config.hold, config.volume) == ({"κ": 0.25, "on": -2.0}, ["NO"], [300.0])
    assert (config.escape.tolerance, config.escape.afgd.points) == (0.001, 100)


@pytest.mark.parametrize("line", ["refine: false", "no_refine: true", "no-refine: yes", "refine: Off"])
def test_a_key_may_be_spelt_as_its_flag(tmp_path, line):
    assert read(tmp_path, line).settings()["tolerance"] == 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\ntolerence: 1e-3", "line 2: tolerence: unknown key. Did you mean 'tolerance'"),
        ("afgd:\n  cutof: 3", "line 2: afgd.cutof: unknown key. Did you mean 'cutoff'"),
        ("filter_order: 3", "'filter_order' under 'afgd'"),
        ("d: 0.2", "Parameters go under 'set'"),
        ("set:\n  d: 0,15", "line 2: set.d: '0,15' has a comma"),
        ("set:\n  d:", "set.d: a number is missing"),
        ("set: [d=1]", "set: expected a mapping"),
        ("sweep:\n  d: 0,15", "may have a decimal comma"),
        ("sweep:\n  d: {start: 1, stop: 2}", "'count' is a required"),
        ("sweep:\n  d: 1:100:1000\n  k: 1:100:1000", "1,000,000 values"),
        ("sweep: {d: [1]}\nset: {d: 1}", "both set and swept"),
        ("sweep: {d: [1]}\nscenarios: [{d: 1}]", "both swept and given in the scenarios"),
        ("volume:\n  - 10\n  - -1", "line 3: volume: must be above 0, not -1"),
        ("tolerance: nan", "not a finite number"),
        ("batch: 1.5", "expected a whole number"),
        ("solver: magic", "not one of auto, phcpy, bertini, search"),
        ("batch: 1\nbatch: 2", "line 2: 'batch' is given twice"),
        ("refine: true\nno_refine: true", "already set"),
        ("set: {d: 1", "not valid YAML"),
        ("hold: &a [*a]", "nested too deeply"),
        ("finite_size: true", "add --volume or --cell-volume"),
        ("\ncell_volume: 2 furlongs", "line 2: cell_volume:"),
        ("time_unit: nM", "line 1: time_unit:"),
        ("set:\n\td: 1\n  k: 2", "mixes tabs and spaces"),
        ("A --1--> B", "expected a mapping"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


_scalars = st.sampled_from(["", "1", "-1", "1e400", "0,5", "1:2:3", "1:2", "true", "x", "1/0", "\0", None])
_keys = st.sampled_from([*schema()["properties"], "points", "start", "stop", "count", "scenario", "d"])
_values = st.recursive(_scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_keys, inner, max_size=3))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(_keys, _values)
def test_any_settings_give_a_config_or_a_clear_error(key, value):
    try:
        config = resolve([Document({"model": "schlogl1", key: value})])
    except InputError as error:
        assert error.cause
    else:
        assert resolve([Document(config.settings())]).settings() == config.settings()


def test_the_schema_and_the_manual_have_every_option():
    properties = schema()["properties"]
    assert set(properties) == set(Config("").settings())
    nested = {"landscape": LandscapeOptions, "simulate": SimulationOptions, "finite_size": FiniteSizeOptions}
    for key, options in (nested | {"afgd": AfgdOptions}).items():
        assert set(properties[key]["properties"]) == {field.name for field in fields(options)} - {"seed"}
    assert all(f"`{key}`" in MANUAL for key in properties)
    assert all(f"`{name}`" in MANUAL for rule in properties.values() for name in rule.get("properties", ()))


def test_the_defaults_in_the_manual_are_the_real_ones():
    needed = {"model": "schlogl1", "volume": 1}
    defaults = resolve([Document(needed | dict.fromkeys(SWITCHES, True))]).settings()
    stated = dict(re.findall(r"(?m)^\| `(\w+)` \|(?: `--.*?` \|)? `(\w[\w.-]*)` \|", MANUAL.split("Under `")[0]))
    for key, section in re.findall(r"(?s)Under `(\w+)`:(.*?\|\n)(?!\|)", MANUAL):
        stated[key] = dict(re.findall(r"(?m)^\| `(\w+)` \| `([\w.-]+)` \|", section))
    assert len(stated) > 10 and len(stated["afgd"]) > 10
    assert resolve([Document(stated | needed)]).settings() == defaults


def test_later_layers_win_name_by_name():
    first = Document({"model": "schlogl1", "set": {"a": 1, "b": 2, "c": 3}, "volume": [1, 2], "sweep": {"d": [1]}})
    config = resolve([first, Document({"set": {"a": 5, "d": 6}, "sweep": {"c": "7,8"}, "volume": 9})])
    assert config.volume == [9]
    assert list(config.cases()) == [(Case(values={"c": c}), {"a": 5, "b": 2, "d": 6, "c": c}) for c in (7, 8)]


def test_a_flag_keeps_the_options_that_a_file_gave():
    config = resolve([Document({"model": "schlogl1", "simulate": {"events": "1e6"}}), Document({"simulate": True})])
    assert config.simulate["events"] == 1e6 and config.extras == ["simulate"]


def test_files_are_found_beside_the_config(tmp_path):
    (tmp_path / "own.crn").write_text("0 --1--> X")
    (tmp_path / "rows.csv").write_text("name,k\nlow,1\n")
    config = read(tmp_path, "model: own.crn\nscenarios: rows.csv\nsweep: {d: 1:5:3}")
    assert config.model == str(tmp_path / "own.crn")
    assert list(config.cases()) == [(Case("low", {}, {"k": 1, "d": d}), {"k": 1, "d": d}) for d in (1, 3, 5)]


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0.1:0.4:4", [0.1, 0.2, 0.3, 0.4]),
        ("0.3:0.1:3", [0.3, 0.2, 0.1]),
        ("1e-3:10:5:log", [0.001, 0.01, 0.1, 1, 10]),
        ({"start": 1.0, "stop": 4.0, "count": 3, "log": True}, [1, 2, 4]),
        ("0.5, 1/4,0.5", [0.5, 0.25]),
        ("0,0.1,0.2", [0, 0.1, 0.2]),
        ("2:2:1", [2]),
    ],
)
def test_sweep_values_are_the_decimals_that_were_meant(given, values):
    assert values_of(given) == values


@pytest.mark.parametrize("given", ["1:2", "1:2:0", "1:2:1", "1:2:2.5", "1:2:3:lin", "0:1:3:log", "", "0,1,0,2", "0,05"])
def test_a_bad_sweep_is_refused(given):
    with pytest.raises(InputError):
        values_of(given)


@pytest.mark.parametrize(
    "text",
    [
        "scenario,k,initial.X\nlow,0.5,\n#high,2,3\n",
        "sep=;\r\nName ; k ; initial.X;\r\n;;;\r\nlow;5E-01;;\r\n#high;2;3;\r\n",
        '# a title\n\n"scenario"\t"k"\t"initial.X"\nlow\t1/2\t\n#high\t2\t3',
    ],
)
def test_scenarios_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "rows.csv").write_bytes(text.encode("utf-16"))
    wanted = [{"scenario": "low", "k": 0.5}, {"scenario": "#high", "k": 2, "initial.X": 3}]
    assert read_scenarios(tmp_path / "rows.csv") == wanted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k;d\n0,5;1", "line 2: column k: '0,5' has a comma"),
        ("k,d\n0,5,1", "line 2: this row does not match"),
        ("1,2\n3,4", "must name the parameters"),
        ("k,k\n1,2", "twice"),
        ("My runs,\n,\nk,d\n1,2", "line 1: the header must be the first row"),
        ("name,k\na,1\nb,2\nTotal,7", "line 4: 'Total' is no sum of the rows above"),
        ("name,k\na,5 nM\nb,2", "line 2: column k"),
        ("k,d\n", "a row for each scenario"),
    ],
)
def test_a_bad_table_of_scenarios_is_refused(tmp_path, text, message):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_scenarios(tmp_path / "rows.csv")


@pytest.mark.parametrize("last", ["Total,4,6", "Grand total:,4.0,", "SUM,4,6", ",4,6", "Average,2,3"])
def test_a_row_that_sums_up_the_others_is_no_scenario(tmp_path, last):
    (tmp_path / "rows.csv").write_text(f"name,k,d\nlow,1,2\nhigh,3,4\n{last}\n")
    config = read(tmp_path, "scenarios: rows.csv")
    assert [scenario["scenario"] for scenario in config.scenarios] == ["low", "high"]
    assert config.notes == ["Line 4 of rows.csv sums up the rows above it, and was not run as a scenario."]


@pytest.mark.parametrize("last", ["average,9,9", "total knockout,4,6", ",9,9"])
def test_a_scenario_may_look_like_a_sum(tmp_path, last):
    (tmp_path / "rows.csv").write_text(f"name,k,d\nlow,1,2\nhigh,3,4\n{last}\n")
    assert len(read_scenarios(tmp_path / "rows.csv")) == 3


@pytest.mark.parametrize(("column", "cell"), [("my notes", "as published"), ("remarks", "2019")])
def test_a_column_of_text_is_carried_along(tmp_path, column, cell):
    (tmp_path / "rows.csv").write_text(f"name,k,{column}\nlow,1,{cell}\nhigh,3,\n")
    config = read(tmp_path, "scenarios: rows.csv")
    assert (config.swept, config.remarked) == (["k"], [column])
    assert [parameters for _, parameters in config.cases()] == [{"k": 1}, {"k": 3}]
