"""A line of progress for each stage, in place of Snakemake's paragraph for each job. Its log file keeps the rest."""

import logging
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

from crnscape.run.worker import REFUSAL_MARK

_PAUSE = 5.0  # seconds between lines, where they cannot overwrite each other
_NOTHING_TO_DO = "Nothing to be done"
# Snakemake's own account of a failed job, which shows the command and not the cause.
_SAID_ALREADY = ("CalledProcessError", "Exiting because a job", "At least one job did not", "Removing output")


class Progress(logging.Filter):
    def __init__(self, workflow: Any) -> None:
        super().__init__()
        self._workflow = workflow
        self._stages: dict[int, tuple[str, str]] = {}
        self._done: Counter[str] = Counter()
        self._start = self._last = time.monotonic()
        self._open_line = False

    @classmethod
    def install(cls, workflow: Any) -> None:
        """Unless the user has asked Snakemake for more, or for less."""
        asked = workflow.output_settings
        if not (asked.dryrun or asked.verbose or asked.printshellcmds or asked.debug_dag or asked.quiet):
            for handler in workflow.logger_manager.logger.handlers:
                if handler.name == "DefaultStreamHandler":
                    handler.addFilter(cls(workflow))

    def filter(self, record: logging.LogRecord) -> bool:
        details: dict[str, Any] = vars(record)
        event = str(details.get("event"))
        if self._workflow.executor_plugin is None:  # --report, --summary and the like, which run no jobs
            return event != "workflow_started"
        if event == "job_info":
            self._stages[details["jobid"]] = details["rule_name"], details["rule_msg"] or details["rule_name"]
        elif event == "job_finished":
            self._finished(*self._stages.get(details["job_id"], ("all", "")))
        elif event == "job_error":
            self._failure(details["rule_name"], details.get("rule_msg"), details["log"])
        elif record.levelno >= logging.WARNING and not any(words in str(record.msg) for words in _SAID_ALREADY):
            self._end_line()
            return True
        return str(record.msg).startswith(_NOTHING_TO_DO)

    def _finished(self, rule: str, label: str) -> None:
        if rule in ("all", "publish"):
            return
        self._done[rule] += 1
        left = sum(job.rule.name == rule for job in self._workflow.dag.needrun_jobs()) - 1
        total, now = self._done[rule] + max(left, 0), time.monotonic()
        count = f"{self._done[rule]} of {total} jobs" if total > 1 else "done"
        line = f"[{now - self._start:5.0f} s] {label}: {count}"
        if sys.stderr.isatty():
            self._open_line = left > 0
            print(f"\r\x1b[K{line}", end="" if self._open_line else "\n", file=sys.stderr, flush=True)
        elif left <= 0 or now - self._last > _PAUSE:
            self._last = now
            print(line, file=sys.stderr, flush=True)

    def _failure(self, rule: str, reason: str | None, logs: list[str]) -> None:
        """`reason` is the executor's, such as a cluster's time limit."""
        self._end_line()
        lines = [f"A job of rule {rule} failed. {reason or ''}".strip()]
        for log in filter(Path.is_file, map(Path, logs)):
            said = log.read_text(errors="replace").strip().splitlines()
            if said[-1:] in ([REFUSAL_MARK], ["KeyboardInterrupt"]):
                return
            lines += [f"Its log, {log.absolute()}, ends:", *said[-3:]]
        print(*lines, sep="\n  ", file=sys.stderr)

    def _end_line(self) -> None:
        if self._open_line:
            print(file=sys.stderr)
        self._open_line = False
