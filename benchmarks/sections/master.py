"""The master equation against Storm, if `stormpy` is installed, and against the last release on large sets."""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

import crnscape
from benchmarks.cases import ROOT
from benchmarks.markdown import duration, figure, table
from benchmarks.processes import timed_calls
from benchmarks.release import COMMIT, released
from benchmarks.timing import REPEATED, best_times
from crnscape.escapes.forced.passage import passage_escape
from crnscape.readers.conditions import condition
from crnscape.stochastic.community import communities
from crnscape.stochastic.cores import Core
from crnscape.stochastic.master.solve import project, solve_master_equation
from crnscape.stochastic.process import JumpProcess
from crnscape.stochastic.transient.estimates import Estimates
from crnscape.stochastic.transient.options import TransientOptions

RIGHT = 2e-3  # the relative difference within which two answers agree: twice crnscape's tolerance
SOLVERS = ("EIGEN", "GMMXX")  # sparse LU, and GMRES with an incomplete LU. The others are slower on all of these.
PATIENCE = 10.0  # seconds for a solver of Storm's


class Network(NamedTuple):
    """Each reaction makes or takes one molecule, at a rate in amounts per volume that is no mass action of order 2."""

    initial: dict[str, float]
    reactions: tuple[tuple[str, int, str], ...]

    def antimony(self) -> str:
        lines = [
            f"{'' if step > 0 else name} => {name if step > 0 else ''}; {law}" for name, step, law in self.reactions
        ]
        return "\n".join([*lines, *(f"{name} = {amount}" for name, amount in self.initial.items())])

    def prism(self, volume: float, start: dict[str, int], box: Sequence[int], target: str) -> str:
        most = dict(zip(self.initial, box, strict=True))
        lines = [f"{name}: [0..{most[name]}] init {start[name]};" for name in self.initial]
        for name, step, law in self.reactions:
            rate = re.sub(r"(\w+|\([^()]*\))\^(\d)", r"pow(\1, \2)", law)
            rate = re.sub(rf"\b({'|'.join(self.initial)})\b", rf"(\1 / {float(volume)})", rate)
            guard = f"{name} < {most[name]}" if step > 0 else f"{name} > 0"
            lines.append(f"<> {guard} & !arrived -> {volume} * ({rate}): ({name}' = {name} {step:+d});")
        return "\n".join(["ctmc", f"formula arrived = {target};", "module m", *lines, "endmodule"])


def _genes(**laws: tuple[str, float, float]) -> Network:
    """For each species: how it is made, its rate of decay, and its initial amount."""
    pairs = (((name, 1, law), (name, -1, f"{decay} * {name}")) for name, (law, decay, _) in laws.items())
    return Network({name: law[2] for name, law in laws.items()}, tuple(each for pair in pairs for each in pair))


NETWORKS = {
    "self-activation": _genes(x=("4 + 46 * x^4 / (x^4 + 25^4)", 1, 4)),
    "toggle": _genes(u=("50 / (1 + (v / 20)^3)", 1, 50), v=("50 / (1 + (u / 20)^3)", 1, 3)),
    "mRNA and protein": _genes(m=("2 + 30 * p^4 / (p^4 + 60^4)", 2, 1), p=("8 * m", 1, 8)),
    "toggle with an mRNA": _genes(
        u=("30 / (1 + (v / 12)^3)", 1, 30), m=("50 / (1 + (u / 12)^3)", 5, 1), v=("3 * m", 1, 2)
    ),
}
# The network, the volume, and Storm's box: the least in steps of 7% that leaves both passages right.
PASSAGES = [
    ("self-activation", 2, (130,)),
    ("self-activation", 10, (650,)),
    ("toggle", 1, (75, 75)),
    ("toggle", 3, (194, 194)),
    ("toggle", 5, (310, 310)),
    ("mRNA and protein", 2, (52, 336)),
    ("toggle with an mRNA", 1, (47, 22, 52)),
]
# The same, with a species, the count that it must reach, and by when.
CHANCES = [
    ("self-activation", 10, (253,), "x", 250, 100),
    ("toggle", 1, (75, 31), "v", 30, 10),
    ("toggle", 3, (194, 60), "v", 60, 10),
    ("mRNA and protein", 2, (24, 128), "p", 120, 20),
    ("toggle with an mRNA", 1, (45, 13, 21), "v", 20, 10),
]
LARGE = [("toggle", 10), ("toggle", 15), ("mRNA and protein", 8), ("toggle with an mRNA", 1.5)]


def measure(quick: bool) -> str:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = Path(name)
        for title, network in NETWORKS.items():
            (folder / f"{title}.ant").write_text(network.antimony(), encoding="utf-8")
        header = ["V", "states", COMMIT, "now, on one thread", "ratio", "on two", "ratio"]
        parts = [
            table(["every passage of", *header], (_large(folder, *case) for case in LARGE[: 1 if quick else None]))
        ]
        if not find_spec("stormpy"):
            return f"{parts[0]}\n\nStorm was not measured, as `stormpy` is not installed."
        header = ["V", "value", "crnscape", "Storm", "its states", "ratio"]
        alone = ["crnscape's master equation alone", "ratio"]
        parts.append(table(["mean time of", *header, *alone], (_passage(folder, *case) for case in PASSAGES)))
        parts.append(table(["chance by a time of", *header], (_chance(folder, *case) for case in CHANCES)))
    return "\n\n".join(parts)


def _large(folder: Path, title: str, volume: float) -> list[object]:
    file = folder / f"{title}.ant"
    (then, before), (one, after), (two, _) = (
        timed_calls(1, "passages", json.dumps([str(file), volume, threads]), installation=installation)[0]
        for installation, threads in ((released(), 2), (None, 1), (None, 2))
    )
    if not np.allclose(before, after, rtol=0, atol=RIGHT):
        raise AssertionError(f"the release gives {before} for {title}, and the checkout {after}")
    model = crnscape.load(file)
    (community,) = communities(crnscape.heteroclinic_network(model).solved, volume)
    states = len(project(community.process(model), community, community.wanted).excursions.states)
    return [
        title,
        volume,
        figure(states),
        duration(then),
        duration(one),
        figure(then / one),
        duration(two),
        figure(then / two),
    ]


def _passage(folder: Path, title: str, volume: float, box: tuple[int, ...]) -> list[object]:
    """The whole call that finds the states and times both passages, against a run of Storm for each."""
    model, network = crnscape.load(folder / f"{title}.ant"), NETWORKS[title]
    call = partial(crnscape.heteroclinic_network, model, volumes=[volume], finite_size=True, check=False)
    (community,), runs = communities((found := call()).solved, volume), []
    for passage in found.passages.itertuples():
        source, target = community.cores[passage.source], community.cores[int(passage.target)]
        start = dict(zip(model.species, source.start.tolist(), strict=True))
        text = network.prism(volume, start, box, _arrival(model.species, source, target))
        runs.append(_storm(folder, text, "T=? [F arrived]", SOLVERS, np.exp(passage.log_mean_time)))
    alone = partial(solve_master_equation, community.process(model), community, community.wanted)
    whole, part = (_beside(each, runs) for each in best_times(lambda: call().passages, alone, budget=REPEATED))
    return [title, volume, figure(np.exp(found.passages.log_mean_time.max())), *whole, part[0], part[-1]]


def _arrival(species: Sequence[str], source: Core, target: Core) -> str:
    """The end of a passage, as Storm reads it: on a line the target's own state, and else its core's ellipsoid."""
    if len(species) == 1:
        return f"{species[0]} {'>=' if target.start[0] > source.start[0] else '<='} {target.start[0]}"
    offsets = [f"({name} - {centre:.9f})" for name, centre in zip(species, target.centres[0], strict=True)]
    axes = (" + ".join(f"{w:.9f} * {x}" for w, x in zip(row, offsets, strict=True)) for row in target.shapes[0])
    return " + ".join(f"pow({axis}, 2)" for axis in axes) + " <= 1"


def _chance(
    folder: Path, title: str, volume: float, box: tuple[int, ...], species: str, count: int, until: float
) -> list[object]:
    """Only the chance by that time, without the action and the mean time that `first_passage` adds."""
    model, network = crnscape.load(folder / f"{title}.ant"), NETWORKS[title]

    def chance() -> float:
        target = condition(f"{species} >= {(count - 0.5) / volume}", model)
        process = JumpProcess(model, volume, target=target)
        options = TransientOptions(until=until, times=(until,), method="master_equation")
        found = Estimates(
            process, target, process.initial, options, partial(passage_escape, model, model.initial, target), 1.0
        ).solve(wants_ever=False)
        return float(np.exp(found.chances[-1].log))

    start = {name: round(amount * volume) for name, amount in network.initial.items()}
    text, value = network.prism(volume, start, box, f"{species} >= {count}"), chance()
    runs = [_storm(folder, text, f"P=? [F<={until} arrived]", SOLVERS[:1], value)]  # it uniformises, with any solver
    return [title, volume, figure(value), *_beside(best_times(chance, budget=REPEATED)[0], runs)]


def _beside(seconds: float, runs: list[tuple[float, int] | None]) -> list[str]:
    """The times for each passage."""
    if None in runs:
        return [duration(seconds / len(runs)), f"wrong, or over {duration(PATIENCE)}", "", ""]
    storm, states = np.mean([run for run in runs if run], axis=0)
    return [duration(seconds / len(runs)), duration(storm), figure(states), figure(storm * len(runs) / seconds)]


def _storm(folder: Path, text: str, formula: str, solvers: Sequence[str], value: float) -> tuple[float, int] | None:
    """The seconds and the states of its quickest solver that gives this value."""
    (file := folder / "model.sm").write_text(text, encoding="utf-8")
    right = []
    for solver in solvers:
        with suppress(subprocess.TimeoutExpired):
            command = [sys.executable, "-m", "benchmarks.storm", str(file), formula, solver]
            output = subprocess.check_output(command, cwd=ROOT, timeout=PATIENCE)
            found, states, seconds = json.loads(output.splitlines()[-1])
            if abs(found / value - 1) < RIGHT:
                right.append((seconds, states))
    return min(right, default=None)
