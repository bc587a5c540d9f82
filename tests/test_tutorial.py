"""The tutorial runs, and its text says what its cells give."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

CLAIMS = """
from numpy import exp
from pytest import approx

assert exp(formula.lifetimes.log_lifetime[0]) / 1440 == approx(14, abs=0.5)
assert exp(network.lifetimes.log_lifetime[0]) / 1440 == approx(16, abs=0.5)
assert course.states_over_time.query("name == 'flipped'").probability.iloc[-1] == approx(0.42, abs=0.005)
assert exp(hit.first_passage.query("time == 600").log_probability.item()) == approx(0.01, abs=0.003)
assert exp(checked.passages.log_mean_time[0]) / 1440 == approx(365, rel=0.1)
assert percent["make_T"] > 50
assert fit.status == "converged"
assert [fit.parameters[name] / fit.start[name] for name in fit.start] == approx([0.988, 1.045], abs=0.002)
"""


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())]
    assert (shown.count("image/png"), shown.count("text/html")) == (4, 6)
