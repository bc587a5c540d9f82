import numpy as np
import pytest

from benchmarks.__main__ import SECTIONS
from benchmarks.cases import ROOT, reference_cases, ring
from benchmarks.estimate import estimate
from benchmarks.markdown import duration, with_block
from benchmarks.processes import Job, Usage
from benchmarks.sections.scaling import WORK


@pytest.mark.parametrize("name", ["machine", *SECTIONS])
def test_writing_a_section_leaves_the_rest_of_the_page(name):
    page = (ROOT / "docs" / "accuracy-and-speed.md").read_text(encoding="utf-8")
    before, after = with_block(page, name, "\\1 new").split("\\1 new")
    assert page.startswith(before) and page.endswith(after)
    assert before.endswith(f"measured: {name} -->\n") and after.startswith(f"\n<!-- end: {name}")


def test_a_page_without_the_markers_is_refused():
    with pytest.raises(ValueError, match="end: lift"):
        with_block("<!-- measured: lift -->\nprose", "lift", "new")


@pytest.mark.parametrize(
    ("seconds", "text"), [(1.234e-4, "123 µs"), (0.05, "50 ms"), (2345, "2,340 s"), (9e3, "2.5 h")]
)
def test_durations(seconds, text):
    assert duration(seconds) == text


def test_the_estimate_shares_out_the_escapes_and_not_the_tables():
    def sweep(values):
        return Usage(0, 0, 0, {"escape": [Job(0.02 * values, 10**8)] * 2, "tables": [Job(1 + 0.01 * values, 10**8)]})

    text = estimate({100: sweep(100), 1000: sweep(1000)}, sweep(100))
    assert "| `escape` | 599 | 1.44 h | 26 s | 100 MB |" in text  # 1,000 s of work, and 7 s for each job
    assert "| `tables` | 1 | 258 s | 258 s | 100 MB |" in text
    assert "The first limit is `tables`" in text


def test_a_ring_ends_at_a_saddle_with_one_compartment_raised():
    case = ring(5)
    assert case.start == pytest.approx(np.ones(5)) and case.end == pytest.approx([2, 1, 1, 1, 1], abs=0.05)
    assert case.relaxation is not None


@pytest.mark.parametrize("prepare", WORK.values())
def test_the_work_that_is_timed_does_approach_the_action(prepare):
    case = reference_cases("schlogl2")[0]
    result = prepare(case, 1)()
    path = getattr(result, "path", None) or getattr(result, "point", result)
    assert path.action == pytest.approx(case.action, rel=0.05)
