"""Runs every SBML file of a folder under a cap on time and memory, checks it against libRoadRunner, and tabulates."""

import argparse
import json
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from benchmarks.census import capped
from benchmarks.census.capped import Caps, Ended
from benchmarks.markdown import duration, megabytes, table, with_block

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "census.md"
ANSWERED, REFUSED = "answered, and libRoadRunner agrees", "refused"
FULL = "a full answer"
FULL_CPU, FULL_MEMORY = 60.0, 2e9  # the seconds and bytes that a full answer may take


class Entry(NamedTuple):
    name: str
    outcome: str
    detail: str  # where libRoadRunner ended, the refusal, or the last line of a crash
    usage: Ended
    answer: dict[str, Any]  # empty if there is none


def examine(path: Path, caps: Caps, whole_run: bool) -> Entry:
    name = re.sub(r"^BIOMD0*(?=\d+$)", "", path.stem)
    with tempfile.TemporaryDirectory() as scratch:

        def step(module: str, *more: str) -> tuple[Ended, Any]:
            command = [sys.executable, "-m", f"benchmarks.census.{module}", str(path.resolve()), scratch, *more]
            ended = capped.run(command, caps, ROOT)
            return ended, None if ended.fault else json.loads(Path(scratch, f"{module}.json").read_text())

        usage, answer = step("answer", "run" if whole_run else "library")
        if usage.fault:
            return Entry(name, usage.fault, usage.last_words, usage, {})
        if "refused" in answer:
            return Entry(name, REFUSED, answer["refused"], usage, {})
        judged, verdict = step("judge")
    if judged.fault:
        return Entry(name, "answered, but not checked", f"{judged.fault}: {judged.last_words}", usage, answer)
    agrees, ending = verdict
    flagged = "answered, with an unconverged escape" if answer["unconverged"] else ANSWERED
    return Entry(name, flagged if agrees else "answered, but libRoadRunner ends elsewhere", ending, usage, answer)


def shortfall(entry: Entry) -> str | None:
    """What keeps it from being a full answer, or `FULL`. None for a refusal, or a model with no way out of a state."""
    answer, usage = entry.answer, entry.usage
    if usage.fault:
        return usage.fault
    if not answer or not (answer["escapes"] or answer["no_edge"]):
        return None
    lacks = {
        "an escape is unconverged or failed": answer["unconverged"],
        "an escape has no prefactor": answer["no_prefactor"],
        "no edge was found between the attractors": answer["no_edge"],
        "over a minute of CPU, or 2 GB": usage.cpu_seconds > FULL_CPU or usage.memory > FULL_MEMORY,
    }
    return next((lack for lack, applies in lacks.items() if applies), FULL)


def _grouped(heading: str, entries: Sequence[Entry], label: Callable[[Entry], str | None]) -> str:
    groups = defaultdict(list)
    for entry in entries:
        if name := label(entry):
            groups[name].append(entry.name)
    rows = [(name, len(files), ", ".join(files)) for name, files in sorted(groups.items())]
    return table([heading, "files", "which"], rows)


def line(entry: Entry) -> str:
    usage, answer = entry.usage, entry.answer
    cost = f"{usage.seconds:.0f} s, {usage.cpu_seconds:.0f} s of CPU, {megabytes(usage.memory)}"
    if answer:
        counts = f"{len(answer['stable'])} stable points, {len(answer['cycles'])} cycles, {answer['escapes']} escapes"
        cost += f"; {counts}" + "; complete" * answer["complete"] + f"; {shortfall(entry) or 'no way out'}"
    return f"{entry.name}: {entry.outcome} ({entry.detail}). {cost}"


def tabulated(entries: Sequence[Entry]) -> str:
    text = _grouped("outcome", entries, lambda entry: entry.outcome + f": {entry.detail}" * (entry.outcome == ANSWERED))
    if any(map(shortfall, entries)):
        text += "\n\n" + _grouped("of the models with a way out", entries, shortfall)
    if answered := [entry for entry in entries if entry.answer]:
        slowest = max(answered, key=lambda entry: entry.usage.cpu_seconds)
        largest = max(answered, key=lambda entry: entry.usage.memory)
        text += (
            f"\n\nOf the {len(answered)} answers, {sum(entry.answer['complete'] for entry in answered)} have a "
            "complete list of fixed points. "
            f"The median CPU time is {duration(median(entry.usage.cpu_seconds for entry in answered))}, "
            f"and the longest {duration(slowest.usage.cpu_seconds)} ({slowest.name}). "
            f"The most memory is {megabytes(largest.usage.memory)} ({largest.name})."
        )
    return text


def main(words: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks census", description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, metavar="FOLDER", help="of .xml and .sbml files, or such files")
    parser.add_argument("--seconds", type=float, default=120, help="the cap on each file's time (default: 120)")
    parser.add_argument("--megabytes", type=float, default=2000, help="the cap on its memory (default: 2000)")
    parser.add_argument("--library", action="store_true", help="call heteroclinic_network, in place of a whole run")
    parser.add_argument("--write", nargs="?", const="census", metavar="BLOCK", help=f"replace it in docs/{PAGE.name}")
    arguments = parser.parse_args(words)
    files = []
    for path in arguments.paths:
        found = [path] if path.is_file() else [file for file in path.glob("*") if file.suffix in (".xml", ".sbml")]
        files += sorted(found) or parser.error(f"{path} is neither an SBML file nor a folder that holds one")
    if not find_spec("roadrunner"):
        parser.error("the census needs libRoadRunner: pip install libroadrunner")
    entries = []
    for file in files:
        entries.append(examine(file, Caps(arguments.seconds, 1e6 * arguments.megabytes), not arguments.library))
        print(line(entries[-1]), file=sys.stderr, flush=True)
    print(text := tabulated(entries))
    if arguments.write:
        PAGE.write_text(with_block(PAGE.read_text(encoding="utf-8"), arguments.write, text), encoding="utf-8")
