"""`--finite-size`: times and occupancies at one volume, with no asymptotics.

They come from the master equation where it fits, if need be with fast species averaged out, and else from splitting.
This module plans the jobs, runs one, and makes the tables `modes`, `passages` and `distribution` of their results.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import isnan
from typing import NamedTuple

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind, has
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.network.caveats import SURVIVING, assumptions
from crnscape.network.columns import Caveats, Columns, caveat_columns, from_rows, named, stacked
from crnscape.network.rates import SEPARATION, checked_volumes
from crnscape.network.solved import Solved
from crnscape.stochastic.averaging import AVERAGED, Averaged, reductions
from crnscape.stochastic.community import FROM_INITIAL, Community, communities
from crnscape.stochastic.master.cost import forecast
from crnscape.stochastic.master.solve import TOO_MANY_STATES, solve_master_equation
from crnscape.stochastic.options import FiniteSizeMethod, FiniteSizeOptions
from crnscape.stochastic.process import TOTAL_ROUNDED, JumpProcess, Unsupported
from crnscape.stochastic.result import DYING, ModePair, Passage, Solution
from crnscape.stochastic.splitting.estimate import Replicates, Sampling, estimate, plan_sampling, run_replicate

_GOOD_ENOUGH = 0.1  # an error of averaging, in ln(rate), that sampling would hardly beat
_NEARLY = 1.2  # times that error, which is a fair price for one species fewer
_CERTAIN = 0.99  # a passage with a lower chance of ever ending says so

NO_RESULTS = Code("no_finite_size", Kind.FAILURE, "no finite-size results at V = {volume:g}: {reason}")
REFUSED = Code("finite_size_refused", Kind.FAILURE, "{reason}")
TOO_CLOSE = Code(
    "scales_too_close",
    Kind.DOUBT,
    f"the time scales are too close: a mode lasts under {SEPARATION:g} relaxation times, "
    "so the time depends on where the passage is taken to begin and end",
)
ALONE = Code("one_mode", Kind.DESCRIPTION, "no other mode was found, so there is no passage to time")
SPARED = Code("spared", Kind.DESCRIPTION, "no reaction takes the last of a species, so nothing dies out")
HELD = Code("reporters_held", Kind.DESCRIPTION, "solved without {names}, which cannot change any time")
MAY_NOT_END = Code("may_not_end", Kind.DESCRIPTION, "the mean is over those that arrive, a share of {chance:.3g}")
SLIPS = Code("slips_count", Kind.DESCRIPTION, "a minority that slips by the target to a mode beyond it has arrived too")
RUNAWAY = Code("runaway", Kind.DESCRIPTION, "until {ends}")
ALLOW_SAMPLING = Code("allow_sampling", Kind.ADVICE, "lower the volume, or leave out --finite-size-method")
# What the run as a whole says of the caveats of its rows.
NO_TIME = Code("no_finite_size_time", Kind.FAILURE, "at V = {volume:g} there is no finite-size time {which}: {caveat}")
DOUBTFUL_TIME = Code("doubtful_finite_size_time", Kind.DOUBT, "at V = {volume:g}, in the passage {which}, {caveat}")
DOUBTFUL_MODE = Code("doubtful_mode", Kind.DOUBT, "at V = {volume:g}, {caveat}")


@dataclass(frozen=True, eq=False)
class SizePiece:
    """One job, on one community at one volume: the master equation, or one replicate of the sampling, or a refusal."""

    community: Community
    number: int  # of the community, among those at its volume
    options: FiniteSizeOptions
    goals: tuple[ModePair, ...] | None = None  # for the master equation, the easiest first
    sampling: Sampling | None = None  # without it, the master equation's job samples whatever it could not solve
    replicate: int | None = None
    averaged: Averaged | None = None  # what the master equation is solved for, in place of the community


@dataclass(frozen=True, eq=False)
class PieceResult:
    answer: Solution | None = None  # of the master equation
    sampling: Sampling | None = None  # if it was planned only once the master equation had fallen short
    replicates: Replicates = ()
    refusal: str = ""


class Block(NamedTuple):
    """All that was found about one community at one volume."""

    community: Community
    number: int
    first_id: int  # of its modes, which are counted through all the communities at a volume
    answer: Solution


def plan_finite_size(
    solved: Solved, volumes: Sequence[float], options: FiniteSizeOptions
) -> tuple[list[SizePiece], list[Diagnostic]]:
    """Independent pieces of work, and the reason for each volume that has none."""
    if not len(volumes):
        raise InputError("--finite-size answers at a given size: add --volume or --cell-volume")
    pieces, refusals = list[SizePiece](), list[Diagnostic]()
    for volume in checked_volumes(volumes):
        try:
            found = enumerate(communities(solved, volume))
            pieces += [piece for number, one in found for piece in _pieces(solved, one, number, options)]
        except Unsupported as reason:
            refusals.append(NO_RESULTS(volume=volume, reason=str(reason)))
    return pieces, refusals


def _pieces(solved: Solved, community: Community, number: int, options: FiniteSizeOptions) -> list[SizePiece]:
    """The master equation where it is forecast to fit, if need be with species averaged out. Else sampling, or all."""
    process, piece = community.process(solved.model), partial(SizePiece, community, number, options)
    goals, averaged = None, list[SizePiece]()
    if options.method != FiniteSizeMethod.SAMPLING:
        goals, all_fit = forecast(process, community)
        if all_fit:
            return [piece(goals)]
        reduced, own_goals, all_fit = _averaged(solved, community)
        averaged = [piece(own_goals, averaged=reduced)] if own_goals else []
        if reduced and all_fit and reduced.errors.max() <= _GOOD_ENOUGH:
            return averaged
        if options.method == FiniteSizeMethod.MASTER_EQUATION:
            return [piece(goals), *averaged]
    sampling = plan_sampling(process, community, options)
    replicates = [piece(None, sampling, k) for k in range(sampling.replicates)]
    first = [piece(goals, sampling)] if goals or not replicates else []
    return [*first, *replicates, *averaged]


def _averaged(solved: Solved, community: Community) -> tuple[Averaged | None, tuple[ModePair, ...] | None, bool]:
    """The first reduction that fits, or a later one that is nearly as exact, with its `forecast`."""
    chosen, goals, all_fit = None, None, False
    with suppress(Unsupported):
        for reduced in reductions(solved, community):
            if chosen and all_fit and reduced.errors.max() > _NEARLY * chosen.errors.max():
                break
            goals, all_fit = forecast(reduced.community.process(reduced.model), reduced.community)
            chosen = reduced
    return chosen, goals, all_fit


def solve_piece(model: Model, piece: SizePiece, progress: Callable[[float], None] | None = None) -> PieceResult:
    """`progress` is told the fraction done, often, while sampling."""
    process, report, answer = piece.community.process(model), progress or (lambda fraction: None), None
    try:
        if piece.sampling and piece.replicate is not None:
            return PieceResult(replicates=[run_replicate(process, piece.sampling, piece.replicate, report)])
        if piece.goals is None:
            return PieceResult()
        if reduced := piece.averaged:
            answer = solve_master_equation(reduced.community.process(reduced.model), reduced.community, piece.goals)
            return PieceResult(reduced.restored(answer))
        answer = solve_master_equation(process, piece.community, piece.goals)
        may_sample = piece.options.method == FiniteSizeMethod.AUTO and not piece.sampling
        if not (may_sample and any(isnan(passage.log_time) for passage in answer.passages)):
            return PieceResult(answer)
        sampling = plan_sampling(process, piece.community, piece.options)

        def report_all(done: int, fraction: float) -> None:
            report((done + fraction) / sampling.replicates)

        replicates = [run_replicate(process, sampling, k, partial(report_all, k)) for k in range(sampling.replicates)]
        return PieceResult(answer, sampling, replicates)
    except Unsupported as reason:
        return PieceResult(answer, refusal="" if piece.averaged else str(reason))


def blocks(pieces: Sequence[SizePiece], results: Sequence[PieceResult]) -> Iterator[Block]:
    groups: dict[tuple[float, int], tuple[SizePiece, list[PieceResult]]] = {}
    for piece, result in zip(pieces, results, strict=True):
        groups.setdefault((piece.community.volume, piece.number), (piece, []))[1].append(result)
    next_id: dict[float, int] = defaultdict(int)
    for (volume, number), (piece, found) in groups.items():
        answer = _answer(piece, found)
        yield Block(piece.community, number, next_id[volume], answer)
        next_id[volume] += len(answer.modes)


def _answer(piece: SizePiece, results: Sequence[PieceResult]) -> Solution:
    answers = [result.answer for result in results if result.answer]
    sampling, refusal = piece.sampling or results[0].sampling, max(result.refusal for result in results)
    if sampling and not refusal:
        answers.append(estimate(sampling, [replicate for result in results for replicate in result.replicates]))
    if answers:
        return reduce(_merged, answers)
    method = FiniteSizeMethod.SAMPLING if sampling else FiniteSizeMethod.MASTER_EQUATION
    why = (REFUSED(reason=refusal),) if refusal else (TOO_MANY_STATES(), ALLOW_SAMPLING())
    if passages := tuple(Passage(*ends, method, caveats=why) for ends in piece.community.wanted):
        return Solution(piece.community.modes, passages)
    return Solution(tuple(replace(mode, caveats=mode.caveats + why) for mode in piece.community.modes), ())


def _merged(first: Solution, second: Solution) -> Solution:
    """Of each number, the one with the smaller error. If their modes differ, the solution that has more times."""
    own, rivals = (np.array([mode.q for mode in each.modes]) for each in (first, second))
    if own.shape != rivals.shape or not np.allclose(own, rivals, atol=0, equal_nan=True):
        return max(first, second, key=lambda answer: sum(not isnan(p.log_time) for p in answer.passages))

    def is_worse(error: float, other: float) -> bool:
        return isnan(error) or other < error

    by_ends, passages, modes = {(p.source, p.target): p for p in second.passages}, [], []
    for passage in first.passages:
        rival = by_ends.get((passage.source, passage.target), passage)
        passages.append(rival if is_worse(passage.log_error, rival.log_error) else passage)
    for mode, other in zip(first.modes, second.modes, strict=True):
        for value, error in (("log_lifetime", "log_lifetime_error"), ("log_probability", "log_probability_error")):
            if is_worse(getattr(mode, error), getattr(other, error)):
                notes = [each for each in other.caveats if each.code == AVERAGED and each not in mode.caveats]
                mode = replace(
                    mode,
                    **{value: getattr(other, value), error: getattr(other, error)},
                    caveats=(*mode.caveats, *notes),
                )
        modes.append(mode)
    return replace(
        first, modes=tuple(modes), passages=tuple(passages), distribution=first.distribution or second.distribution
    )


def finite_size_tables(
    solved: Solved, pieces: Sequence[SizePiece], results: Sequence[PieceResult]
) -> dict[str, Columns]:
    """There are no tables without pieces."""
    found = [(block, JumpProcess(solved.model, block.community.volume)) for block in blocks(pieces, results)]
    makers = {"modes": _modes, "passages": _passages, "distribution": _distribution}
    return {name: stacked([make(*each) for each in found]) for name, make in makers.items() if found}


def finite_size_doubts(solved: Solved, pieces: Sequence[SizePiece], results: Sequence[PieceResult]) -> list[Diagnostic]:
    """Each failure, doubt and advice among the rows, once for each community."""
    found = []
    for community, _, first_id, answer in blocks(pieces, results):
        having: dict[Diagnostic, list[str]] = {caveat: [] for mode in answer.modes for caveat in mode.caveats}
        for p in answer.passages:
            end = "until it dies out" if p.target == DYING else f"to mode {first_id + p.target}"
            for caveat in _passage_caveats(answer, p):
                having.setdefault(caveat, []).append(f"from mode {first_id + p.source} {end}")
        for caveat, which in having.items():
            if caveat.kind is Kind.ADVICE:
                found.append(caveat)
            elif caveat.kind is not Kind.DESCRIPTION:
                code = DOUBTFUL_MODE if not which else NO_TIME if caveat.kind is Kind.FAILURE else DOUBTFUL_TIME
                code = replace(code, explains=(caveat.code.name,))
                found.append(code(volume=community.volume, which=tuple(which), caveat=caveat))
    return found


def _passage_caveats(answer: Solution, passage: Passage) -> Caveats:
    """A target that is soon left again is as bad as a quick passage: many trajectories touch it and never settle."""
    ends = [answer.modes[k] for k in (passage.source, passage.target) if k != DYING]
    if len(ends) == 1 and has(ends[0].caveats, FROM_INITIAL):  # both ends are exact
        return passage.caveats
    is_brief = ends[-1].log_lifetime < np.log(SEPARATION * ends[-1].relaxation_time or 1e-300)
    is_quick = passage.log_time < np.log(SEPARATION * max(mode.relaxation_time for mode in ends))
    is_close = is_quick or is_brief and passage.target != DYING and passage.log_time < np.inf
    return (*passage.caveats, TOO_CLOSE()) if is_close else passage.caveats


def _shared_caveats(process: JumpProcess, is_conditional: bool) -> list[Diagnostic]:
    applies = {SURVIVING(): is_conditional, TOTAL_ROUNDED(): process.totals_rounded}
    return [*(caveat for caveat, holds in applies.items() if holds), *assumptions(process.model)]


def _modes(block: Block, process: JumpProcess) -> Columns:
    community, number, first_id, answer = block
    shared = _shared_caveats(process, answer.is_mortal)
    if len(answer.modes) == 1 and not answer.passages:
        shared.append(ALONE())
    if community.is_spared:
        shared.append(SPARED())
    if community.reporters.any():
        shared.append(HELD(names=listing(np.array(process.model.species)[community.reporters].tolist())))
    keys = [(community.volume, id, mode.attractor) for id, mode in enumerate(answer.modes, first_id)]
    numbers = ("log_probability", "log_probability_error", "log_lifetime", "log_lifetime_error", "relaxation_time")
    values = [(np.exp(m.log_probability), *(getattr(m, name) for name in numbers), number) for m in answer.modes]
    return (
        from_rows({"volume": float, "id": int, "attractor": float}, keys)
        | named("q", process.model.species, np.array([mode.q for mode in answer.modes]))
        | from_rows(dict.fromkeys(("probability", *numbers), float) | {"community": int}, values)
        | caveat_columns([*mode.caveats, *shared] for mode in answer.modes)
    )


def _passages(block: Block, process: JumpProcess) -> Columns:
    community, _, first_id, answer = block
    species, absorption = process.model.species, community.absorption
    limits = absorption.ceilings / process.scale
    losses = [f"{species[k]} grows without bound (past {limits[k]:.3g})" for k in absorption.runaways]
    if len(absorption.extinct):
        losses.append("something dies out")
    may_slip = community.dimension > 1 and [m.attractor for m in answer.modes] == [m.attractor for m in community.modes]
    rows, caveats = [], []
    for p in sorted(answer.passages, key=lambda p: (p.source, p.target == DYING, p.target)):
        chance, target = float(np.exp(p.log_chance)), None if p.target == DYING else first_id + p.target
        rows.append((community.volume, first_id + p.source, target, p.log_time, p.log_error, chance, str(p.method)))
        caveats.append([*_passage_caveats(answer, p), *_shared_caveats(process, is_conditional=False)])
        if p.target == DYING and len(absorption.runaways):
            caveats[-1].append(RUNAWAY(ends=" or ".join(losses)))
        if may_slip and community.beyond(p.source, p.target):
            caveats[-1].append(SLIPS())
        if 0 < chance < _CERTAIN:
            caveats[-1].append(MAY_NOT_END(chance=chance))
    numbers = dict.fromkeys(("target", "log_mean_time", "log_error", "chance"), float)
    return from_rows({"volume": float, "source": int, **numbers, "method": str}, rows) | caveat_columns(caveats)


def _distribution(block: Block, process: JumpProcess) -> Columns:
    community, found = block.community, block.answer.distribution
    q, logs = (found.q, found.log_probability) if found else (np.empty((0, len(community.axes))), np.empty(0))
    caveats = (*(found.caveats if found else ()), *_shared_caveats(process, block.answer.is_mortal))
    return (
        {"volume": np.full(len(q), community.volume), "community": np.full(len(q), block.number)}
        | named("q", found and found.species or [process.model.species[k] for k in community.axes], q)
        | {"probability": np.exp(logs), "log_probability": logs}
        | {name: cell.repeat(len(q)) for name, cell in caveat_columns([caveats]).items()}
    )
