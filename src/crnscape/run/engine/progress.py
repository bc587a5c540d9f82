"""What a run says: a line of progress for each stage, the cause of a failure, and the summary once it is known."""

import os
import shutil
import sys
import threading
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from crnscape.results import SUMMARY
from crnscape.run.folder import REFUSAL_MARK

_PAUSE = 5.0  # seconds between lines, where they cannot overwrite each other
_SILENCE = 15.0  # seconds without such a line, after which a job's own progress is shown
_TAIL = 10_000  # characters of a log
# A rule with a `message` hides its files from a dry run, so these stand here.
_STAGES = {
    "model": "Reading the model",
    "fixed_points": "Fixed points and relaxations",
    "pairs": "Planning the escapes",
    "escape": "Escapes",
    "carry": "Routes between values",
    "carry_checked": "Routes from the check",
    "branches": "Branches",
    "bifurcations": "Bifurcations",
    "extras": "Planning what follows",
    "landscape": "Landscape",
    "simulate": "Gillespie simulation",
    "finite_size": "Finite-size times",
    "time_course": "Time courses",
    "first_passage": "First passages",
    "check": "Checking the times",
    "fates": "Fates of the initial values",
    "verification": "Verification",
    "tables": "Tables",
    "figures": "Figures and report",
}


class Job(NamedTuple):
    rule: str
    message: str | None
    logs: list[str]


class Progress:
    def __init__(self, folder: Path, shown: Path, with_lines: bool) -> None:
        """`shown` is the results folder as the user named it."""
        self._folder, self._shown, self._with_lines = folder, shown if shown.name else folder, with_lines
        self._done: Counter[str] = Counter()
        self._start = self._last = time.monotonic()
        self._open_line = self._summed_up = False
        self._running: dict[int, Job] = {}  # by Snakemake's number, the oldest first
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def started(self, number: int, job: Job) -> None:
        self._running[number] = job
        if not self._watcher.is_alive():
            self._watcher.start()

    def finished(self, number: int, left: int) -> None:
        """`left` counts the jobs of the same rule that have yet to finish."""
        job = self._running.pop(number)
        self._done[job.rule] += 1
        total = self._done[job.rule] + left
        if not left or sys.stderr.isatty() or time.monotonic() - self._last > _PAUSE:
            self._show(job, f"{self._done[job.rule]} of {total} jobs" if total > 1 else "done", is_last=not left)
        if job.rule == "tables":
            self.tables_are_there()

    def _watch(self) -> None:
        """Where no job has ended for a while, show how far the oldest one has come."""
        while True:
            time.sleep(1)
            waited = time.monotonic() - self._last
            for job in list(self._running.values())[:1]:
                if waited > (_PAUSE if sys.stderr.isatty() else _SILENCE):
                    said = [line for log in job.logs for line in _last_lines(log)]
                    self._show(job, f"at {said[-1]}" if said else "working", is_last=False)

    def _show(self, job: Job, state: str, is_last: bool) -> None:
        label = job.message or _STAGES.get(job.rule)
        if not (label and self._with_lines):
            return
        self._last = time.monotonic()
        line = f"[{self._last - self._start:5.0f} s] {label}: {state}"[: shutil.get_terminal_size((120, 0)).columns - 1]
        self._open_line = sys.stderr.isatty() and not is_last
        erased = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(erased + line, end="" if self._open_line else "\n", file=sys.stderr, flush=True)

    def failed(self, number: int, job: Job) -> None:
        """The job's message is now the executor's reason, such as a cluster's time limit."""
        self._running.pop(number, None)
        self.interrupted()
        lines = [f"A job of rule {job.rule} failed. {job.message or ''}".strip()]
        for log in job.logs:
            if (said := _last_lines(log))[-1:] in ([REFUSAL_MARK], ["KeyboardInterrupt"]):
                return
            lines += [f"Its log, {Path(log).absolute()}, ends:", *said[-3:]] if said else []
        print(*lines, sep="\n  ", file=sys.stderr)

    def interrupted(self) -> None:
        """Something else is about to be printed."""
        if self._open_line:
            print(file=sys.stderr)
        self._open_line = False

    def tables_are_there(self) -> None:
        if not self._summed_up:
            summary = (self._folder / SUMMARY).read_text(encoding="utf-8")
            _say(f"\n{summary}\nThe tables are in {self._shown}, as CSV and Parquet files.")
        self._summed_up = True

    def figures_are_there(self) -> None:
        _say(f"The figures are in {self._shown / 'figures'}. Start with {self._shown / 'report.html'}.")


def _last_lines(log: str) -> list[str]:
    """A progress bar counts as a line each time that it is drawn."""
    try:
        text = Path(log).read_text(errors="replace")
    except OSError:
        return []
    return [line for line in text[-_TAIL:].splitlines() if line.strip()]


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough, but the figures are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
