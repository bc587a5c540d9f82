"""One set of tables from all the networks of a run, with its summary and its record."""

import platform
import shutil
from collections import defaultdict
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
import yaml

from crnscape.files import read_json, write_json, write_text
from crnscape.network.columns import Columns
from crnscape.report.summary import place, summary
from crnscape.results import FORMAT, LABEL, RECORD, SUMMARY, Results
from crnscape.run.cases import Case, cases
from crnscape.run.extras import bifurcation_table, failures
from crnscape.run.layout import Run
from crnscape.run.rows import CHUNK, rows
from crnscape.run.tasks import stored_model
from crnscape.run.writer import Tables, length

DOUBTFUL = 3  # the exit status where all tables are written, but part of them is missing or unverified
_LIBRARIES = ("crnscape", "snakemake", "numpy", "scipy", "sympy", "bertini2", "python-libsbml", "antimony", "rebop")


def assemble(run: Run, threads: int) -> None:
    config, staged = run.config, run.staged("tables")
    staged.mkdir(parents=True, exist_ok=True)
    every, plan = list(cases(run)), read_json(run.plan("extras")) if config.extras else {}
    whole = {kind: plan[kind] for kind in ("branches", "bifurcations") if kind in plan}
    doubted = defaultdict(list, {doubt: every for kind, key in whole.items() for doubt in failures(run, kind, [key])})
    whole = {kind: key for kind, key in whole.items() if not run.failure(key)}
    branches = run.store.get("branches", whole["branches"]) if "branches" in whole else None
    planned = list(zip(every, plan.get("cases") or [{}] * len(every), strict=True))
    solvers, complete, labelled = set(), True, config.labelled
    with Tables(staged) as written:
        for index, found in enumerate(rows(planned, max(1, min(threads, len(every) // (2 * CHUNK))))):
            case = every[index]
            if branches is not None:
                found.tables["fixed_points"]["branch"] = branches[index][: length(found.tables["fixed_points"])]
            for name, columns in (found.tables | found.grids).items():
                written.add(name, _labelled(columns, case, labelled), hold=name in found.grids)
            for doubt in dict.fromkeys(found.doubts):
                doubted[doubt].append(case)
            solvers.add(found.solver)
            complete &= found.complete
        if "bifurcations" in whole:
            written.add("bifurcations", bifurcation_table(run, whole["bifurcations"]))

    results = Results(
        staged,
        name=every[0].name,
        species=list(stored_model(run, every[0].model).species),
        swept=config.swept,
        tables=written.names,
        config=config.decisive(),
        versions={"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        solvers=sorted(solvers),
        complete=complete,
        doubts=[_located(d.text, doubted[d], len(every)) for d in sorted(doubted, key=lambda d: not d.serious)],
        exit_status=DOUBTFUL if any(doubt.serious for doubt in doubted) else 0,
        leading=[_located(d.text, doubted[d], len(every)) for d in doubted if d.leading],
        volumes=list(dict.fromkeys(volume for case in every for volume in case.volumes)),
        cell_volumes={text: stored_model(run, every[0].model).volume_for(text) for text in config.cell_volume},
    )
    write_text(staged / SUMMARY, summary(results))
    _record(run, results)


def _labelled(columns: Columns, case: Case, with_label: bool) -> Columns:
    count = length(columns)
    label = {LABEL: np.full(count, case.label or "", dtype=object)} if with_label else {}
    return label | {f"param_{name}": np.full(count, value) for name, value in case.values.items()} | columns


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
