"""The store, the publishing of files, the tables' writer and the batches, without Snakemake."""

import csv
import os
import signal
import threading
from math import ceil
from zlib import crc32

import numpy as np
import pandas as pd
import pytest

from crnscape.errors import InputError
from crnscape.escapes.result import Escape, Status
from crnscape.files import atomic, write_text
from crnscape.run.folder import Run, publish, withdraw
from crnscape.run.jobs import rows
from crnscape.run.jobs.batches import escapes_per_job, values_per_job, work_through, write_batches
from crnscape.run.jobs.publishing import write_tables
from crnscape.run.store import Store, decode


def test_the_store_returns_what_it_was_given(tmp_path):
    escape = Escape.without_path(Status.INFINITE, 3, "no way out: κ")
    Store(tmp_path).put("kind", "key", (escape, {b"\xff": [np.array([[1 + 2j, 0.1]]).T, None]}, np.float64(0.1)))
    found, nested, scalar = Store(tmp_path).get("kind", "key")
    assert found.status is Status.INFINITE and found.caveat == "no way out: κ" and found.q.shape == (0, 3)
    assert found.action == np.inf and np.isnan(found.delta) and scalar == 0.1
    assert nested[b"\xff"][0].tolist() == [[1 + 2j], [0.1]] and nested[b"\xff"][1] is None


def test_the_store_notices_damage(tmp_path):
    store = Store(tmp_path)
    store.put("kind", "key", np.arange(1000.0))
    assert store.holds("kind", "key")
    whole = store.path("kind", "key").read_bytes()
    for damaged in (b"", whole[:100], whole[:-1], whole[:4000] + b"x" + whole[4001:]):
        store.path("kind", "key").write_bytes(damaged)
        assert not store.holds("kind", "key")
        with pytest.raises(ValueError, match="damaged"):
            store.get("kind", "key")


@pytest.mark.parametrize("name", ["pathlib:Path", "crnscape.files:Path", "crnscape.files:write_text"])
def test_a_stored_file_can_name_only_a_kind_of_result(name):
    body = b'{"class": "%s", "fields": []}\n' % name.encode()
    with pytest.raises(ValueError, match="not a kind of result"):
        decode(b"%08x\n" % crc32(body) + body)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    write_text(tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "file") as draft:
        draft.write_text("half of the n")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


def published(folder, key, files):
    run = Run(folder, key)
    for name, text in files.items():
        write_text(run.scratch / name, text)
    publish(run, "figures", run.scratch, "the model's checksum")
    return run


def test_publishing_replaces_its_own_files_and_no_others(tmp_path):
    write_text(tmp_path / "figures" / "mine.png", "the user's")
    published(tmp_path, "first", {"figures/a.png": "1", "figures/b.png": "1"})
    published(tmp_path, "second", {"figures/a.png": "2"})
    wanted = {"a.png": "2", "mine.png": "the user's"}
    assert {path.name: path.read_text() for path in (tmp_path / "figures").iterdir()} == wanted
    with pytest.raises(InputError, match="mine.png: crnscape did not write this file"):
        published(tmp_path, "third", {"figures/mine.png": "3"})
    assert {path.name: path.read_text() for path in (tmp_path / "figures").iterdir()} == wanted


def test_an_edited_file_is_set_aside(tmp_path):
    run = published(tmp_path, "key", {"report.html": "as written"})
    (tmp_path / "report.html").write_text("with notes")
    withdraw(run, "figures")
    assert not (tmp_path / "report.html").exists()
    assert [path.read_text() for path in (run.work / "set-aside").iterdir()] == ["with notes"]


def test_a_task_that_crashes_costs_no_other(tmp_path):
    def compute(task):
        first_try = not (tmp_path / task["key"]).exists()
        (tmp_path / task["key"]).touch()
        if task["key"] == "raises":
            raise ZeroDivisionError("a bug")
        if task["key"] == "exits":
            os._exit(1)
        if task["key"] == "dies" or task["key"] == "unlucky" and first_try:
            os.kill(os.getpid(), signal.SIGKILL)
        return task["key"]

    run, keys = Run(tmp_path, "key"), ["first", "dies", "exits", "raises", "unlucky", "last"]
    write_text(run.scratch / "request.json", '{"latency": 0}')
    work_through(run, "kind", [{"key": key, "name": key} for key in keys], compute)
    assert [key for key in keys if run.store.holds("kind", key)] == ["first", "unlucky", "last"]
    assert "SIGKILL" in (run.failures / "dies").read_text()
    assert "status 1" in (run.failures / "exits").read_text()
    assert "ZeroDivisionError: a bug" in (run.failures / "raises").read_text()


def written(folder, *blocks):
    """Each block comes from a job of its own."""
    files, layout = [folder / f"{k}.zip" for k in range(len(blocks))], {}
    for file, block in zip(files, blocks, strict=True):
        writer = rows.RowWriter(file)
        writer.add("table", block)
        writer.close()
        layout |= rows.contents(file)["layout"]["table"]
    write_tables(folder, {"table": layout}, (piece for file in files for piece in rows.pieces(file)))
    return pd.read_parquet(folder / "table.parquet")


def test_tables_written_in_pieces_are_whole_and_keep_text_as_text(tmp_path):
    texts = ["=1+1", "+x", " -x", "@x", "\tx", "a=b,\n=c", ""]
    numbers = -np.random.default_rng(0).random(len(texts))
    whole = {"text": np.array(texts, dtype=object), "x": numbers, "target": np.array([np.nan, *range(6)])}
    parts = slice(0, 0), slice(0, 3), slice(3, None)
    stored = written(tmp_path, *({name: column[part] for name, column in whole.items()} for part in parts))
    assert stored["text"].tolist() == texts and stored["target"].dtype == "Int64"
    with (tmp_path / "table.csv").open(newline="") as file:
        lines = list(csv.DictReader(file))
    assert [row["text"] for row in lines] == ["'=1+1", "'+x", "' -x", "'@x", "'\tx", "a=b,\n=c", ""]
    assert [float(row["x"]) for row in lines] == numbers.tolist()
    assert [row["target"] for row in lines] == ["", *"012345"]


def test_blocks_may_differ_in_their_columns(tmp_path):
    written(tmp_path, {"q_X": np.array([1.0])}, {"q_X": np.array([2.0]), "q_Y": np.array([3.0])})
    assert (tmp_path / "table.csv").read_text() == "q_X,q_Y\n1.0,\n2.0,3.0\n"


@pytest.mark.parametrize("slots", [1, 2, 16, 200])
@pytest.mark.parametrize("escapes", [2, 40, 384, 4000])
def test_escapes_fill_the_cores_with_few_jobs(escapes, slots):
    jobs = ceil(escapes / escapes_per_job(escapes, slots))
    assert min(escapes, slots) * 0.8 <= jobs <= max(3 * slots, 8)


@pytest.mark.parametrize("slots", [1, 2, 16, 200])
@pytest.mark.parametrize("values", [1, 33, 1000])
def test_no_number_of_cores_cuts_a_stretch_of_values(tmp_path, values, slots):
    tasks = [{"key": str(k), "name": "value", "stretch": k // 7} for k in range(values)]
    batches = list(write_batches(tmp_path, tasks, values_per_job(values, slots)).values())
    assert sum(batches, []) == tasks and all(int(batch[0]["key"]) % 7 == 0 for batch in batches)
    assert len(batches) >= min(slots, values // 7) * 0.7


def test_a_result_from_another_machine_is_waited_for(tmp_path):
    late = threading.Timer(0.3, Store(tmp_path).put, ("kind", "key", "arrived"))
    late.start()
    assert Store(tmp_path, patience=30).get("kind", "key") == "arrived"
