"""The workflow as a user of Snakemake meets it: targets, graphs, modules, profiles and resources."""

import re

import pytest

from tests.support import ROOT
from tests.workflow.running import assert_same_tables, checkout, everything_in, jobs, resources, run, snakemake, stored

MANUAL = (ROOT / "docs" / "workflow.md").read_text(encoding="utf-8")
PARENT = """
from crnscape.resources import shipped

configfile: "parent.yaml"

rule count:
    input: "landscape/escapes.csv"
    output: "count.txt"
    shell: "grep -c ,converged, {input} > {output}"

rule write_model:
    output: "made/schlogl1.crn"
    params: source=shipped("config/models/schlogl1.crn")
    shell: "cp {params.source:q} {output}"

module crnscape:
    snakefile: str(shipped("Snakefile"))
    config: config["switch"]

use rule * from crnscape as crnscape_*
"""


def edges(graph):
    """Of a graph in Mermaid's language, by the names of the rules."""
    names = dict(re.findall(r"(id\d+)\[(\w+)\]", graph))
    return {(names.get(a, a), names.get(b, b)) for a, b in re.findall(r"(\w+) --> (\w+)", graph)}


@pytest.mark.slow
def test_a_table_is_a_target_and_comes_with_no_figure(tmp_path, undisturbed):
    said = snakemake(checkout(tmp_path), "results/escapes.csv", "--config", "model=schlogl1").stdout
    assert_same_tables(tmp_path / "results", undisturbed)
    assert "2 stable states among 3 fixed points" in said
    assert not list(tmp_path.rglob("*.png")) and not (tmp_path / "results/report.html").exists()


def test_the_manual_has_the_rule_graph(tmp_path):
    before = everything_in(checkout(tmp_path))
    graph = edges(snakemake(tmp_path, "--rulegraph", "mermaid-js").stdout)
    story = "model", "fixed_points", "pairs", "escape", "verification", "tables", "figures"
    assert set(zip(story, story[1:], strict=False)) <= graph == edges(MANUAL)
    assert everything_in(tmp_path) == before


def test_setting_an_account_or_one_limit_keeps_the_other_limits(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/config.yaml").write_text("set-threads: {escape: 3}\ncores: 8")
    limits = "--default-resources", "slurm_account=lab", "--set-resources", "escape:mem_mb=4000"
    passed = "--dry-run", "--printshellcmds", "--profile", "slurm", "--workflow-profile", tmp_path / "site", *limits
    said = run("schlogl1", tmp_path / "out", "--", *passed).stdout
    assert not (tmp_path / "out").exists()
    assert resources(said, "escape").items() >= {"slurm_account": "lab", "mem_mb": "4000", "runtime": "20"}.items()
    assert resources(said, "tables").items() >= {"slurm_account": "lab", "mem_mb": "2000", "runtime": "30"}.items()
    assert "threads: 3" in said


@pytest.mark.slow
def test_another_workflow_imports_it_under_a_config_of_its_own(tmp_path, undisturbed):
    (tmp_path / "Snakefile").write_text(PARENT)
    (tmp_path / "parent.yaml").write_text(
        "samples: [a, b]\nmodel: 7\nswitch: {model: made/schlogl1.crn, out: landscape}"
    )
    snakemake(tmp_path, "--config", "genome=hg38")
    assert (tmp_path / "count.txt").read_text() == "2\n"
    assert_same_tables(tmp_path / "landscape", undisturbed)


@pytest.mark.slow
def test_a_module_may_have_a_prefix_and_follows_its_config(tmp_path):
    prefixed = PARENT.replace('config["switch"]', 'config["switch"]\n    prefix: "first"')
    (tmp_path / "Snakefile").write_text(prefixed.replace("landscape/", "first/results/"))
    for k0, escapes in ((6, 2), (6.1, 2)):
        (tmp_path / "parent.yaml").write_text(f"switch: {{model: schlogl1, set: {{k0: {k0}}}}}")
        assert "count" in snakemake(tmp_path).stderr
        assert f"k0: {k0}" in (tmp_path / "first/results/record/config.yaml").read_text()
        assert int((tmp_path / "count.txt").read_text()) == escapes
    assert "Nothing to be done" in snakemake(tmp_path).stderr


@pytest.mark.slow
def test_where_the_command_gives_status_3_snakemake_gives_the_same_summary(tmp_path):
    config, out = tmp_path / "mine.yaml", tmp_path / "results"
    config.write_text("model: schlogl1\ntolerance: 1e-30\nafgd: {max_iterations: 5}\nmax_elements: 40\nbatch: 2")
    first = snakemake(checkout(tmp_path), "--configfile", config, "--config", "figures=false").stdout
    assert "2 of 2 escapes did not converge" in first and len(jobs(out, "escape")) == 1
    assert run("schlogl1", out, "--config", config, status=3).stdout == first.replace("in results", f"in {out}")


@pytest.mark.slow
def test_dry_runs_reruns_and_reports(tmp_path):
    def workflow(*arguments):
        return snakemake(tmp_path, *arguments, "--config", "figures=false")

    before, out = everything_in(checkout(tmp_path)), tmp_path / "results"
    assert "escape" in workflow("--dry-run").stdout and everything_in(tmp_path) == before
    first, before = workflow(), stored(out)
    again = workflow()
    assert "4 stable states among 9 fixed points" in first.stdout
    assert again.stdout == first.stdout and "Nothing to be done" in again.stderr
    workflow("--report", "report.html")
    assert stored(out) == before and (tmp_path / "report.html").exists()
    assert workflow("--forcerun", "escape").stdout == first.stdout
    assert {path for path, time in stored(out).items() if time > before[path]} == stored(out, "escape").keys()
    assert workflow("--forceall").stdout == first.stdout
    assert all(time > before[path] for kind in ("fixed_points", "escape") for path, time in stored(out, kind).items())
