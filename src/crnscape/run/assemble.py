"""One set of tables from all the networks of a run, with its summary and its record."""

import platform
import shutil
from collections import defaultdict
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
import yaml

from crnscape.network.columns import Columns, from_rows
from crnscape.network.doubts import Doubt, doubts
from crnscape.network.solved import Solved
from crnscape.network.tables import tables
from crnscape.run.cases import Case, cases
from crnscape.run.config import LABEL, Config
from crnscape.run.extras import bifurcation_table, case_extras, failures
from crnscape.run.files import read_json, write_json, write_text
from crnscape.run.layout import Run
from crnscape.run.results import FORMAT, RECORD, SUMMARY, Results
from crnscape.run.summary import place, summary
from crnscape.run.writer import Tables, length

DOUBTFUL = 3  # the exit status where all tables are written, but part of them is missing or unverified
_NEED_A_VOLUME = ("rates", "occupancy", "lifetimes")
_LIBRARIES = ("crnscape", "snakemake", "numpy", "scipy", "sympy", "bertini2", "python-libsbml", "antimony", "rebop")


def assemble(run: Run) -> None:
    config, staged = run.config, run.staged("tables")
    staged.mkdir(parents=True, exist_ok=True)
    every, plan = list(cases(run)), read_json(run.plan("extras")) if config.extras else {}
    whole = {kind: plan[kind] for kind in ("branches", "bifurcations") if kind in plan}
    doubted = defaultdict(list, {doubt: every for kind, key in whole.items() for doubt in failures(run, kind, [key])})
    whole = {kind: key for kind, key in whole.items() if not run.failure(key)}
    branches = run.store.get("branches", whole["branches"]) if "branches" in whole else None
    solvers, complete = set(), True
    with Tables(staged) as written:
        for index, case in enumerate(every):
            solved = case.solved()
            found = _tables(solved, config)
            if branches is not None:
                found["fixed_points"]["branch"] = np.asarray(branches[index], dtype=np.int64)
            extra, extra_doubts = case_extras(case, solved, plan["cases"][index] if plan.get("cases") else {})
            for name, columns in (found | extra).items():
                # The axes of a grid, and so its columns, may differ from value to value.
                written.add(name, _labelled(columns, case, config.labelled), hold=name in extra)
            for doubt in dict.fromkeys(_doubts(case, solved) + extra_doubts):
                doubted[doubt].append(case)
            solvers.add(solved.fixed_points.solver)
            complete &= solved.fixed_points.complete
        if "bifurcations" in whole:
            written.add("bifurcations", bifurcation_table(run, whole["bifurcations"]))

    results = Results(
        staged,
        name=solved.model.name,
        species=list(solved.model.species),
        swept=config.swept,
        tables=written.names,
        config=config.decisive(),
        versions={"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        solvers=sorted(solvers),
        complete=bool(complete),
        doubts=[_located(d.text, doubted[d], len(every)) for d in sorted(doubted, key=lambda d: not d.serious)],
        exit_status=DOUBTFUL if any(doubt.serious for doubt in doubted) else 0,
    )
    write_text(staged / SUMMARY, summary(results))
    _record(run, results)


def _tables(solved: Solved, config: Config) -> dict[str, Columns]:
    found = tables(solved, config.volume)
    found = {name: columns for name, columns in found.items() if config.volume or name not in _NEED_A_VOLUME}
    return found | ({"networks": _overview(solved)} if config.is_sweep else {})


def _doubts(case: Case, solved: Solved) -> list[Doubt]:
    if reason := case.run.failure(case.points):
        return [Doubt(f"The search for fixed points failed: {reason}.", serious=True)]
    return [*map(Doubt, case.warnings), *doubts(solved, case.run.config.volume)]


def _overview(solved: Solved) -> Columns:
    """One row, so that a value with no fixed point still appears in the results."""
    points = solved.fixed_points
    types = {"fixed_points": int, "attractors": int, "escapes": int, "solver": str, "complete": bool}
    row = len(points.points), len(solved.attractors), len(solved.pairs), points.solver, points.complete
    return from_rows(types, [row])


def _labelled(columns: Columns, case: Case, with_label: bool) -> Columns:
    rows = length(columns)
    label = {LABEL: np.full(rows, case.label or "", dtype=object)} if with_label else {}
    return label | {f"param_{name}": np.full(rows, value) for name, value in case.values.items()} | columns


def _located(text: str, where: list[Case], total: int) -> str:
    if len(where) == total:
        return text
    others = f" and {len(where) - 1} more" if len(where) > 1 else ""
    return f"At {where[0].label or place(where[0].values)}{others}: {text}"


def _record(run: Run, results: Results) -> None:
    name = Path("model") / results.config["model"]
    record = (results.folder / RECORD).parent
    (record / name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(run.source, record / name)
    settings = yaml.safe_dump(results.config | {"model": name.as_posix()}, sort_keys=False, allow_unicode=True)
    write_text(record / "config.yaml", "# To repeat this run: crnscape run --config THIS_FILE --out DIR\n" + settings)
    fields = {key: value for key, value in asdict(results).items() if key != "folder"}
    write_json(results.folder / RECORD, {"format": FORMAT, "model_sha256": run.request["source"], **fields})
