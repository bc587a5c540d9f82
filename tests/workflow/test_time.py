"""Time courses and first passages are jobs like any other."""

import pandas as pd
import pytest

import crnscape
from crnscape.cli import main
from tests.support import case
from tests.workflow.running import jobs, run, stored

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
NAME = "=on $(touch made) {x} <b>"


@pytest.mark.slow
def test_a_pulse_fans_out_resumes_and_gives_what_python_does(tmp_path):
    flags = "--until", 40, "--times", 5, "--state", f"{NAME}: X > 0.9", "--reach", NAME, "--volume", 50
    said = run(case("time/pulse.ant"), tmp_path, *flags).stdout
    assert "left out: the model has events" in said and pd.read_csv(tmp_path / "escapes.csv").empty
    assert set(pd.read_csv(tmp_path / "states_over_time.csv").name) == {f"'{NAME}"}
    before = stored(tmp_path, "time_course") | stored(tmp_path, "first_passage")

    run(case("time/pulse.ant"), tmp_path, *flags, "--volume", 400, "--", "first_passage.csv")
    assert len(before) == 2 and before.items() <= stored(tmp_path).items()
    assert len(jobs(tmp_path, "time_course")) == len(jobs(tmp_path, "first_passage")) == 1

    folder, model = crnscape.open_results(tmp_path), crnscape.load(case("time/pulse.ant"))
    shares = folder.states_over_time.query("time == 40").probability
    assert shares.tolist() == pytest.approx([0.205637, 0.0197273], rel=1e-4)
    asked = {"until": 40, "times": 5, "states": {NAME: "X > 0.9"}, "volumes": [50, 400]}
    tables = crnscape.time_course(model, **asked).tables | crnscape.first_passage(model, NAME, **asked).tables
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, folder.tables[name], check_exact=True, obj=name)


@pytest.mark.slow
def test_a_sweep_of_a_pulse_has_its_figures_and_its_report(tmp_path):
    (tmp_path / "config.yaml").write_text(
        f"model: {case('time/pulse.ant')}\nuntil: 20\nvolume: 30\nsweep: {{initial.X: [0.2, 1.5]}}\n"
        "state: {on: X > 0.9, <i>off: X < 0.9}\nreach: X > 2\n"
    )
    assert main(["run", "--config", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for name in ("sweep_time_course", "sweep_states", "sweep_first_passage", "time_course", "first_passage"):
        assert f'id="figure-{name}"' in page
    assert "could not be drawn" not in page and "&lt;i&gt;off" in page and "<i>off" not in page


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "so there are no steady states"),
        (["--until", "4", "--state", "on"], "a name, a colon and a condition"),
        (["--until", "4", "--state", "on: X > 1", "--state", "on: X > 2"], "named twice"),
        (["--reach", "Y > 2"], "'Y' is no species"),
        (["--reach", "X > 2", "--times", "5"], "Add --until"),
        (["--ignore-events", "--start", "0"], "Add --until or --reach"),
    ],
)
def test_a_bad_question_is_refused_before_the_folder_is_made(tmp_path, capsys, flags, cause):
    assert main(["run", str(case("time/pulse.ant")), "--out", str(tmp_path / "out"), *flags]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
