"""What the first release stored and named. `format1` is never regenerated: it stands for users' folders."""

import shutil

import pytest

from crnscape.cli import main
from crnscape.errors import InputError
from crnscape.run.results import Results
from crnscape.run.settings.resolve import resolve
from crnscape.run.settings.text import read_yaml
from tests.support import ROOT, reference
from tests.workflow.running import assert_same_tables, run, tables

FORMAT_1 = ROOT / "tests/workflow/format1"
FLAGS = """--config --set --hold --ignore-events --out --solver --tolerance --volume --sweep --scenarios --batch --seed
--landscape --simulate --no-refine --no-symmetry --no-figures"""


def test_a_folder_of_format_1_still_opens():
    results = Results.open(FORMAT_1)
    assert (results.name, results.species, results.swept, results.exit_status) == ("schlogl1", ["X"], [], 0)
    assert all(len(results.table(name)) for name in results.tables)
    wanted = sorted(escape["action"] for escape in reference("schlogl1")["escapes"])
    assert sorted(results.table("escapes")["action"]) == pytest.approx(wanted, rel=1e-8)
    assert results.model().parameters["k0"] == 6 and "2 stable states" in results.summary


def test_a_folder_of_format_1_can_be_run_again_in_place(tmp_path, undisturbed):
    folder = shutil.copytree(FORMAT_1, tmp_path / "results")
    run(folder / "record/model/schlogl1.crn", folder)
    assert_same_tables(folder, undisturbed)
    assert not (folder / ".crnscape/set-aside").exists()


def test_every_released_table_keeps_its_columns(undisturbed):
    now = tables(undisturbed)
    for name, table in tables(FORMAT_1).items():
        assert set(table) <= set(now[name]), name


def test_every_key_of_a_recorded_config_is_still_read():
    config = resolve([read_yaml(FORMAT_1 / "record/config.yaml")])
    assert config.model.endswith("record/model/schlogl1.crn") and config.escape.afgd.points == 33


def test_every_released_flag_is_still_there(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    assert set(FLAGS.split()) <= set(capsys.readouterr().out.split())


def test_a_folder_of_a_later_format_is_refused(finished):
    record = finished / "record/run.json"
    record.write_text(record.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(InputError, match="need a newer crnscape"):
        Results.open(finished)
