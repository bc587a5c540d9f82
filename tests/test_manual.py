"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import crnscape
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture
def desk(tmp_path):
    """A folder with what the manual has asked its reader to make."""
    (tmp_path / "switch.crn").write_text(blocks(ROOT / "docs" / "models.md", "crn")[0], encoding="utf-8")
    shutil.copytree(ROOT / "tests" / "workflow" / "format1", tmp_path / "results")
    return tmp_path


def run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, desk):
    run([sys.executable, "-W", "error::UserWarning", "-c", "\n".join(blocks(page, "python"))], desk)


@pytest.mark.slow
def test_commands_and_configs(desk):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("crnscape run")]
    for number, config in enumerate(block for page in PAGES for block in blocks(page, "yaml")):
        (desk / f"{number}.yaml").write_text(config, encoding="utf-8")
        commands.append(["run", "--config", f"{number}.yaml", "--out", f"config{number}"])
    assert len(commands) >= 3
    for arguments in commands:
        assert "converged" in run([Path(sys.executable).with_name("crnscape"), *arguments], desk)
        assert (desk / arguments[arguments.index("--out") + 1] / "report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]*)#?([^)"]*)', page.read_text(encoding="utf-8"))

    def leads_somewhere(file, anchor):
        target = page.parent / file if file else page
        if not anchor or not target.exists():
            return target.exists()
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
        return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    assert [link for link in links if not leads_somewhere(*link)] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
def test_every_table_and_column_is_in_the_manual():
    extras = {"finite_size": True, "landscape": {"points": 3}, "simulate": {"events": 100_000}}
    extras |= {"until": 1, "times": 2, "reach": "X > 2"}
    sweep = crnscape.parameter_sweep(crnscape.load("schlogl1"), {"k0": [6, 6.2]}, volumes=[100], **extras)
    lines = (ROOT / "docs" / "results.md").read_text(encoding="utf-8").splitlines()
    missing = []
    for name, table in sweep.tables.items():
        row = " ".join(line for line in lines if f"| `{name}` |" in line)
        columns = {re.sub("_X$", "_*", column) for column in table} - {"param_k0", "branch"}
        missing += [(name, column) for column in sorted(columns) if f"`{column}`" not in row]
    assert missing == []
