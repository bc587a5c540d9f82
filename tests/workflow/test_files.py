"""The store, the publishing of files, the tables' writer and the batches, without Snakemake."""

import csv
import os
import signal
from math import ceil

import numpy as np
import pandas as pd
import pytest

from crnscape.errors import InputError
from crnscape.escapes.result import Escape, Status
from crnscape.files import atomic, write_text
from crnscape.run import writer
from crnscape.run.batches import escapes_per_job
from crnscape.run.layout import Run
from crnscape.run.publish import publish, withdraw
from crnscape.run.store import Store, decode
from crnscape.run.worker import work_through


def test_the_store_returns_what_it_was_given(tmp_path):
    escape = Escape.without_path(Status.INFINITE, 3, "no way out: κ")
    Store(tmp_path).put("kind", "key", (escape, {1: [np.array([[1 + 2j, 0.1]]).T, None]}, np.float64(0.1)))
    found, nested, scalar = Store(tmp_path).get("kind", "key")
    assert found.status is Status.INFINITE and found.caveat == "no way out: κ" and found.q.shape == (0, 3)
    assert found.action == np.inf and np.isnan(found.delta) and scalar == 0.1
    assert nested[1][0].tolist() == [[1 + 2j], [0.1]] and nested[1][1] is None


def test_the_store_notices_damage(tmp_path):
    store = Store(tmp_path)
    store.put("kind", "key", np.arange(1000.0))
    assert store.holds("kind", "key")
    whole = store.path("kind", "key").read_bytes()
    for damaged in (b"", whole[:100], whole[:-1], whole[:4000] + b"x" + whole[4001:]):
        store.path("kind", "key").write_bytes(damaged)
        assert not store.holds("kind", "key")


@pytest.mark.parametrize("name", ["pathlib:Path", "crnscape.files:Path", "crnscape.files:write_text"])
def test_a_stored_file_can_name_only_a_kind_of_result(name):
    with pytest.raises(ValueError, match="not a kind of result"):
        decode(b'{"class": "%s", "fields": []}' % name.encode(), b"")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    write_text(tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "file") as draft:
        draft.write_text("half of the n")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


def published(folder, key, files):
    run = Run(folder, key)
    for name, text in files.items():
        write_text(run.staged("figures") / name, text)
    publish(run, "figures")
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
    def compute(run, task):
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
    work_through(run, "kind", [{"key": key, "name": key} for key in keys], compute)
    assert [key for key in keys if run.store.holds("kind", key)] == ["first", "unlucky", "last"]
    assert "SIGKILL" in (run.failures / "dies").read_text()
    assert "status 1" in (run.failures / "exits").read_text()
    assert "ZeroDivisionError: a bug" in (run.failures / "raises").read_text()


def test_tables_written_in_pieces_are_whole_and_keep_text_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_CELLS_PER_PIECE", 0)
    texts = ["=1+1", "+x", " -x", "@x", "\tx", "a=b,\n=c", ""]
    numbers = -np.random.default_rng(0).random(len(texts))
    with writer.Tables(tmp_path) as tables:
        for part in (slice(0, 0), slice(0, 3), slice(3, None)):
            target = np.array([np.nan, *range(6)])
            tables.add(
                "table", {"text": np.array(texts, dtype=object)[part], "x": numbers[part], "target": target[part]}
            )
    stored = pd.read_parquet(tmp_path / "table.parquet")
    assert stored["text"].tolist() == texts and stored["target"].dtype == "Int64"
    with (tmp_path / "table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["text"] for row in rows] == ["'=1+1", "'+x", "' -x", "'@x", "'\tx", "a=b,\n=c", ""]
    assert [float(row["x"]) for row in rows] == numbers.tolist()
    assert [row["target"] for row in rows] == ["", *"012345"]


def test_held_blocks_may_differ_in_their_columns(tmp_path):
    with writer.Tables(tmp_path) as tables:
        tables.add("grid", {"q_X": np.array([1.0])}, hold=True)
        tables.add("grid", {"q_X": np.array([2.0]), "q_Y": np.array([3.0])}, hold=True)
    assert (tmp_path / "grid.csv").read_text() == "q_X,q_Y\n1.0,\n2.0,3.0\n"


@pytest.mark.parametrize("slots", [1, 2, 16])
def test_only_large_runs_share_jobs(slots):
    assert escapes_per_job(40, slots, is_sweep=False) == 1
    for escapes in (384, 4000):
        assert slots <= ceil(escapes / escapes_per_job(escapes, slots, is_sweep=False)) <= 48
