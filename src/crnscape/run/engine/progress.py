"""What a run says: a line of progress for each stage, the cause of a failure, and the summary once it is known."""

import os
import sys
import time
from collections import Counter
from pathlib import Path

from crnscape.results import SUMMARY
from crnscape.run.jobs.worker import REFUSAL_MARK

_PAUSE = 5.0  # seconds between lines, where they cannot overwrite each other
_STAGES = {
    "model": "Reading the model",
    "fixed_points": "Fixed points and relaxations",
    "pairs": "The proxy network",
    "escape": "Escapes",
    "bifurcations": "Bifurcations",
    "branches": "Branches",
    "extras": "Planning what follows",
    "landscape": "Landscape",
    "simulate": "Gillespie simulation",
    "finite_size": "Finite-size times",
    "verification": "Verification",
    "tables": "Tables",
    "figures": "Figures and report",
}


class Progress:
    def __init__(self, folder: Path, shown: Path, with_lines: bool) -> None:
        """`shown` is the results folder as the user named it."""
        self._folder, self._shown, self._with_lines = folder, shown if shown.name else folder, with_lines
        self._done: Counter[str] = Counter()
        self._start = self._last = time.monotonic()
        self._open_line = self._summed_up = False

    def finished(self, rule: str, message: str, left: int) -> None:
        """A rule with a `message` hides its files from a dry run, so only those of the paper have one."""
        label = message or _STAGES.get(rule)
        self._done[rule] += 1
        total, now = self._done[rule] + left, time.monotonic()
        count = f"{self._done[rule]} of {total} jobs" if total > 1 else "done"
        line = f"[{now - self._start:5.0f} s] {label}: {count}"
        if label and self._with_lines and sys.stderr.isatty():
            self._open_line = left > 0
            print(f"\r\x1b[K{line}", end="" if self._open_line else "\n", file=sys.stderr, flush=True)
        elif label and self._with_lines and (not left or now - self._last > _PAUSE):
            self._last = now
            print(line, file=sys.stderr, flush=True)
        if rule == "tables":
            self.tables_are_there()

    def failed(self, rule: str, reason: str | None, logs: list[str]) -> None:
        """`reason` is the executor's, such as a cluster's time limit."""
        self.interrupted()
        lines = [f"A job of rule {rule} failed. {reason or ''}".strip()]
        for log in filter(Path.is_file, map(Path, logs)):
            said = log.read_text(errors="replace").strip().splitlines()
            if said[-1:] in ([REFUSAL_MARK], ["KeyboardInterrupt"]):
                return
            lines += [f"Its log, {log.absolute()}, ends:", *said[-3:]]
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


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough, but the figures are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
