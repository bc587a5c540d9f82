"""The figures and the report, drawn from the published tables."""

from pathlib import Path

from crnscape.report.page import write_report
from crnscape.results import Results
from crnscape.run.folder.layout import Run
from crnscape.run.folder.publish import publish
from crnscape.run.jobs.models import Reading
from crnscape.run.settings.config import Settings


def step(run: Run, settings: Settings, plan: str, drawn: str, threads: str) -> None:
    reading = Reading.open(run, plan)
    write_report(Results.open(run.folder), Path(drawn), workers=int(threads), model=reading.at(reading.first))
    publish(run, "figures", Path(drawn), reading.sha256)
