"""libRoadRunner's check of an answer: `python -m benchmarks.census.judge FILE FOLDER`. It shares no code with crnscape.

It integrates the file from its initial values, for longer and longer, until it is at something that the answer lists.
"""

import json
import sys
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import roadrunner

AGREED = 1e-3  # the relative distance from a point, and the relative error of a period
AGREED_RANGE = 0.02  # of a cycle's least and greatest amounts, relative to its swing. Samples can miss a spike's tip.
ABSENT = 1e-6  # of the most that there has been of a species, below which it is not compared relative to itself
# Growth is taken to be without bound if the largest amount still doubles in the last stretch, and has done so in
# GROWTH stretches in a row or has come to GROWN times its initial value.
GROWTH, GROWN = 6, 1e9
SAMPLES = 4000  # in a stretch of time
DURATIONS = 1e-3 * 4.0 ** np.arange(28)  # of the stretches, up to 2e13
MAX_TURNS = 300  # in one stretch, after which an oscillation is taken to be what it is


def judge(path: Path, answer: dict[str, Any]) -> tuple[bool, str]:
    """Whether libRoadRunner ends at something that the answer has, and where it ends, in words."""
    runner, names = _runner(path, answer)
    initial = peak = np.array([runner[name] for name in names])
    if not np.allclose(initial, answer["initial"], rtol=1e-9, atol=0):
        return False, "starts from other initial values"
    now, doublings, ending = 0.0, 0, "comes to rest elsewhere"
    for duration in DURATIONS:
        try:
            q = np.array(runner.simulate(now, now + duration, SAMPLES, names))
        except RuntimeError:
            ending = "gives up" if now < 1e6 and not doublings else ending
            break
        doublings = doublings + 1 if q.max() > 2 * peak.max() else 0
        now, peak = now + duration, np.maximum(peak, q.max(axis=0))
        floor = ABSENT * np.maximum(peak, ABSENT * peak.max())
        if _is_at(q, answer["stable"], floor):
            return True, "stable point"
        if _is_at(q, [answer["continuum"]] if answer["continuum"] else [], floor):
            return True, "continuum"
        turns = _turns(q, floor)
        if turns > 4:
            for period, lowest, highest in answer["cycles"]:
                if _is_on(runner, names, period, np.array(lowest), np.array(highest), floor):
                    return True, "cycle"
        if turns > MAX_TURNS:
            return answer["irregular"], "irregular oscillation" if answer["irregular"] else "oscillates"
        # Such as a face without the species that would invade. Only at the very end is that more than a passage.
        ending = "unstable point" if _is_at(q, answer["unstable"], floor) else "comes to rest elsewhere"
    if doublings >= GROWTH or peak.max() > GROWN * (initial.max() or 1.0) and doublings:
        return answer["unbounded"], "unbounded"
    return ending == "unstable point", ending


def _is_at(q: np.ndarray, points: list[list[float]], floor: np.ndarray) -> bool:
    """Throughout the second half of the stretch q."""
    return any((np.abs(q[len(q) // 2 :] - point) <= AGREED * np.maximum(point, floor)).all() for point in points)


def _turns(q: np.ndarray, floor: np.ndarray) -> int:
    """How often a species that swings noticeably rises through its mean."""
    above = (q > q.mean(axis=0))[:, np.ptp(q, axis=0) > AGREED * np.maximum(q.max(axis=0), floor)]
    return int((above[1:] & ~above[:-1]).sum(axis=0).max(initial=0))


def _is_on(runner: Any, names: list[str], period: float, low: np.ndarray, high: np.ndarray, floor: np.ndarray) -> bool:
    """Whether the next two periods span the cycle's range, and the second repeats the first."""
    q = np.array(runner.simulate(0, 2 * period, 10 * SAMPLES + 1, names))
    allowed = AGREED_RANGE * (high - low) + AGREED * np.maximum(high, floor)
    spans = (np.abs(q.min(axis=0) - low) <= allowed).all() and (np.abs(q.max(axis=0) - high) <= allowed).all()
    first, second = q[: len(q) // 2], q[len(q) // 2 : -1]
    # A period that is wrong by a share s shifts the second turn by s times the distance that a turn covers.
    covered = np.abs(np.diff(first, axis=0)).sum(axis=0)
    return bool(spans and (np.abs(second - first).mean(axis=0) <= AGREED * (covered + floor + AGREED * high)).all())


def _runner(path: Path, answer: dict[str, Any]) -> tuple[Any, list[str]]:
    """The file, ready to integrate, and libRoadRunner's name for each of the answer's coordinates."""
    roadrunner.Logger.disableLogging()
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    if answer["time"] is not None:
        _freeze(document, answer["time"], answer["species"])
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    species = [model.getSpecies(name) for name in answer["species"]]
    names = [
        f"[{name}]" if one is not None and not one.getHasOnlySubstanceUnits() else name
        for name, one in zip(answer["species"], species, strict=True)
    ]
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-9, 1e-16
    runner.integrator.maximum_num_steps = 200_000
    return runner, names


def _freeze(document: Any, time: float, variables: list[str]) -> None:
    """Puts a number in place of time, and in place of the events the values that they have set by then."""
    model = document.getModel()
    if model.getNumEvents():
        runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        runner.simulate(0, time, SAMPLES)
        events = model.getListOfEvents()
        for name in {one.getVariable() for event in events for one in event.getListOfEventAssignments()}:
            if name not in variables:
                is_concentration = model.getSpecies(name) and not model.getSpecies(name).getHasOnlySubstanceUnits()
                assignment = model.getInitialAssignment(name) or model.createInitialAssignment()
                assignment.setSymbol(name)
                assignment.setMath(libsbml.parseL3Formula(repr(runner[f"[{name}]" if is_concentration else name])))
        events.clear()

    def without_time(node: Any) -> Any:
        if node.getType() == libsbml.AST_NAME_TIME:
            node.setValue(float(time))
        for child in range(node.getNumChildren()):
            without_time(node.getChild(child))
        return node

    laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions()]
    for part in filter(None, [*laws, *model.getListOfRules()]):
        part.setMath(without_time(part.getMath().deepCopy()))


if __name__ == "__main__":
    file, scratch = map(Path, sys.argv[1:])
    verdict = judge(file, json.loads((scratch / "answer.json").read_text()))
    (scratch / "judge.json").write_text(json.dumps(verdict))
