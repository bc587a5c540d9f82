"""What is said of a network as a whole, for Python's warnings, the summary, the report and the exit status."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind, caveat_text, explaining, gravest_first, is_unverified, worded
from crnscape.dynamics.states import NUCLEATION, Outcome
from crnscape.escapes.result import Status
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.model.spelling import volume_name
from crnscape.network import caveats
from crnscape.network.potential import barriers, potential
from crnscape.network.rates import (
    FEW,
    LEAST_EXPONENT,
    NO_BARRIER,
    SLOW_FRONTS,
    SMALL_VOLUME,
    SOFT_ROUTE,
    TOO_SHALLOW,
    UNCHECKED,
    Checks,
    MarkovChain,
    scarce_totals,
)
from crnscape.network.routes import BY_STATUS, Routes, lost_species
from crnscape.network.solved import Solved

_SHOWN = 4  # examples in one sentence
_PARTIAL = "so the states that are listed are not the whole answer"
_CONDITIONAL = "so NEPs, mean times and occupancies are conditional on survival"
_STRAY = {
    Outcome.CYCLE: "ends on an oscillation that could not be closed into a cycle",
    Outcome.UNBOUNDED: "grows without bound",
    Outcome.CONTINUUM: "comes to rest on the continuum of fixed points",
    Outcome.UNRESOLVED: "reaches no listed state",
}


def network_diagnostics(
    solved: Solved, volumes: Sequence[float] = (), *, finite_size: bool = False, checks: Checks | None = None
) -> list[Diagnostic]:
    """All that limits the results, the gravest first. The model has those of the file."""
    model, routes = solved.model, Routes.of(solved)
    found = [*_initial(solved), *_points(solved), *_branches(solved), *_escapes(solved), *_network(routes, finite_size)]
    sensible = []
    for volume in sorted(volumes):
        if absurd := model.volume_warnings(volume, solved.coordinates[solved.attractors]):
            found += [_said("absurd_size", Kind.SCOPE, text) for text in absurd]
        else:
            sensible.append(MarkovChain(routes.at(volume), volume, checked=(checks or {}).get(volume)))
    for link in (link for each in [routes, *(markov.routes for markov in sensible)] for link in each.blocked):
        stays = caveats.LAST_ONE_STAYS(species=lost_species(solved, link))
        found.append(
            _said("never_dies", Kind.DESCRIPTION, f"from state {routes.ids[link.source]}, {stays}", stays.code)
        )
    asymptotic = [*_counts(model, sensible), *_rates(model, sensible)]
    if asymptotic and not finite_size:
        asymptotic.append(caveats.TRY_FINITE_SIZE())
    for assumed in caveats.assumptions(model):
        text = f"barriers and times rest on an assumption: {assumed}"
        asymptotic.append(_said("assumption", Kind.DOUBT, text, assumed.code))
    return gravest_first(found + asymptotic)


def _said(name: str, kind: Kind, text: str, *explains: Code) -> Diagnostic:
    """Each of these codes is used in one place, and so is declared there."""
    return explaining(worded(Code(name, kind, ""), text), *explains)


def _initial(solved: Solved) -> Iterator[Diagnostic]:
    """Where the initial values lead, if that is to no attractor."""
    model, portrait = solved.model, solved.portrait
    path = portrait.cycles.initial
    if path is None or portrait.attracts(path.target) or path.outcome == Outcome.CONTINUUM:
        return  # the warning about a continuum says where on it they lead
    if path.target is not None:
        if not model.initial_given and portrait[path.target].unstable_directions:
            return  # nobody chose to start from nothing
        kind = "cycle" if portrait.is_cycle(path.target) else "fixed point"
        text = f"the initial values lead to {kind} {path.target} ({_place(model, solved.coordinates[path.target])})"
        sides = [pair.stable for pair in solved.pairs if pair.saddle == path.target]
        if (path.q[-1] > 0).all() and len(sides) == 2:
            text += f", on the edge between two basins. Noise takes the system on to state {sides[0]} or {sides[1]}"
            yield _said("initial_on_edge", Kind.SCOPE, text)
        else:
            text += f", which is not a stable state, {_PARTIAL}"
            if absent := _listed(np.array(model.species)[~path.q.any(axis=0)]):
                text += f". They hold no {absent}, and no reaction makes any from there"
            yield _said("initial_not_stable", Kind.SCOPE, text)
    elif path.outcome == Outcome.UNBOUNDED:
        text = f"from the initial values the amounts grow without bound, {_PARTIAL}"
        yield _said("initial_unbounded", Kind.SCOPE, text, caveats.ELSEWHERE)
    elif path.outcome == Outcome.OUTSIDE:
        text = f"from the initial values an amount becomes negative, {_PARTIAL}"
        yield _said("initial_negative", Kind.SCOPE, text, caveats.ELSEWHERE)
    elif portrait.cycles.irregular or path.outcome == Outcome.CYCLE:
        text = f"the initial values lead to an oscillation that is irregular, or is no limit cycle, {_PARTIAL}"
        yield _said("initial_irregular", Kind.SCOPE, text, caveats.UNLISTED)
    else:
        text = f"the initial values reach no listed attractor, {_PARTIAL}. They got to {_place(model, path.q[-1])}"
        yield _said("initial_unresolved", Kind.SCOPE, text, caveats.UNLISTED)


def _points(solved: Solved) -> Iterator[Diagnostic]:
    found = solved.fixed_points
    own = list(found.diagnostics)
    if not found.complete:  # the first of them gives the reason
        yield explaining(own.pop(0), caveats.INCOMPLETE) if own else caveats.INCOMPLETE()
    yield from (*own, *solved.portrait.cycles.diagnostics)
    if found.continuum:
        return
    ends = {pair.saddle for pair, _ in solved.extinctions}
    if unused := _listed(point.id for point in found.points if point.kind == "nonhyperbolic" and point.id not in ends):
        yield _said("not_hyperbolic", Kind.DOUBT, f"not hyperbolic, and so given no escapes: fixed point {unused}")
    elif not len(solved.attractors) and not (found.solver == NUCLEATION and is_unverified(found.diagnostics)):
        text = "there is no stable fixed point, no stable cycle was found, and so there is no escape"
        yield _said("no_attractor", Kind.DOUBT, text)


def _branches(solved: Solved) -> Iterator[Diagnostic]:
    """The relaxations that end at no state. Where an escape climbs to their saddle, its way back is missing."""
    paired = {pair.saddle for pair in solved.pairs}
    stray = [branch for branch in solved.relaxations if branch.target is None]
    for outcome, meaning in _STRAY.items():
        if saddles := sorted({branch.saddle for branch in stray if branch.outcome == outcome}):
            text = f"a branch from saddle {_listed(saddles)} {meaning}. No way back from there is counted"
            yield _said(f"branch_{outcome}", Kind.DOUBT if paired.isdisjoint(saddles) else Kind.FAILURE, text)


def _escapes(solved: Solved) -> Iterator[Diagnostic]:
    """The escapes of each bad status, with each kind of reason once, and their advice."""
    every = solved.every_escape
    of_sound = {each.code for _, escape in every if escape.status not in BY_STATUS for each in escape.diagnostics}
    for status, verb in ((Status.FAILED, "failed"), (Status.UNCONVERGED, "did not converge")):
        bad = {pair: escape for pair, escape in every if escape.status is status}
        if not bad:
            continue
        names = _listed(f"from {pair.stable} to saddle {pair.saddle}" for pair in bad)
        text = f"{len(bad)} of {len(every)} escapes {verb}: {names}"
        said = [each for escape in bad.values() for each in escape.diagnostics]
        if reasons := {each.code: each for each in said if each.kind <= Kind.DOUBT}:
            text += f". {'The reason' if len(bad) == 1 else 'Among the reasons'}: {caveat_text(reasons.values())}"
        explained = (reason for reason in reasons if reason not in of_sound)
        yield _said(f"escapes_{status}", Kind.FAILURE, text, BY_STATUS[status].code, *explained)
        yield from (each for each in said if each.kind is Kind.ADVICE)


def _network(routes: Routes, finite_size: bool) -> Iterator[Diagnostic]:
    """The caveats of the attractors, with the states that give rise to each."""
    for caveat, sources in routes.caveats.items():
        code, states = caveat.code, _listed(routes.ids[sources])
        if not states:
            continue
        if code == caveats.NO_EDGE:
            text = f"the edge of the basin of state {states} was not found, or only a part of it. "
            text += "The times, NEPs and occupancies that need it are unknown"
            yield _said("edge_not_found", Kind.SCOPE, text, code)
        elif any(caveat == each for _, each in routes.solved.fixed_points.caveats):
            yield _said(f"{code.name}_from", code.kind, f"from state {states}, {caveat}", code)
        elif code in (caveats.UNCHARTED, caveats.FORK):
            yield _said(f"{code.name}_from", Kind.DOUBT, f"from state {states}, {caveat}", code)
        elif code == caveats.EXTINCTION:
            text = f"state {states} can die out, {_CONDITIONAL}"
            yield _said("states_die_out", Kind.DESCRIPTION, text, code, caveats.CAN_DIE_OUT, caveats.SURVIVING)
        elif code == caveats.LOST:
            text = f"from state {states} {caveats.CAN_BE_LOST(**caveat.values)}, {_CONDITIONAL}"
            yield _said("states_are_lost", Kind.DESCRIPTION, text, code, caveats.CAN_BE_LOST)
        elif code == caveats.NO_RIVAL and finite_size:
            text = "that no rival was found goes by the rate equations, and the modes at a finite size can be more"
            yield _said("alone_by_rates", Kind.DESCRIPTION, text, code)
        elif code == caveats.NO_RIVAL:
            text = "that no rival was found does not prove that the one state lasts for ever"
            yield _said("alone", Kind.DOUBT, text, code)
    # A lone state has no barrier to know, nor has one that nothing leads out of. A failed escape says so itself.
    has_way_out = routes.caveats[caveats.NO_EDGE()] | routes.uncharted
    if states := _listed(routes.ids[np.isnan(barriers(routes)) & has_way_out]):
        yield _said("barrier_unknown", Kind.FAILURE, f"the barrier of state {states} is unknown")
    if any(caveats.SEPARATE() in row for row in potential(routes)[1]):
        yield caveats.SEPARATE()
    if states := _listed(routes.ids[routes.absorbing]):
        text = f"state {states} is {caveats.ABSORBING()}, and the NEP of the states that lead to it is infinite"
        yield _said("absorbs", Kind.DESCRIPTION, text, caveats.ABSORBING, caveats.TRANSIENT)


def _counts(model: Model, each_size: Sequence[MarkovChain]) -> Iterator[Diagnostic]:
    sizes, names = [], []
    for markov in each_size:
        totals = [total.values["total"] for total in scarce_totals(model, markov.volume)]
        if scarce := totals + np.array(model.species)[markov.few.any(axis=0)].tolist():
            sizes.append(_size(model, markov.volume))
            names += scarce
    if sizes:
        times = (
            "the times can be far off"
            if any(markov.unchecked for markov in each_size)
            else "the formula needs its check"
        )
        text = (
            f"at V = {_listed(sizes)} {times}, and states can be missed: the asymptotic theory "
            f"needs counts of {FEW} or more, and these have fewer: {_listed(dict.fromkeys(names))}"
        )
        yield _said("low_counts", Kind.DOUBT, text, caveats.FEW_IN_TOTAL, caveats.FEW_OF_SPECIES)


def _rates(model: Model, each_size: Sequence[MarkovChain]) -> Iterator[Diagnostic]:
    """The doubts about the formula that no check has settled."""
    escapes = {link.escape for markov in each_size for link in markov.weighty}
    if missing := {link.escape for markov in each_size for link in markov.unchecked if not link.escape.has_prefactor}:
        text = f"no prefactor is known for {len(missing)} of the {len(escapes)} escapes behind the rates, "
        text += "so what depends on those is known in its exponent only"
        yield _said("exponent_only", Kind.DOUBT, text, caveats.NO_PREFACTOR)

    def sizes(code: Code) -> str:
        return _listed(_size(model, markov.volume) for markov in each_size if code() in markov.caveats)

    if tiny := sizes(TOO_SHALLOW):
        least = float(f"{LEAST_EXPONENT / min(escape.action for escape in escapes):.2g}")
        text = (
            f"at V = {tiny} a state has no lifetime: V·action is below {NO_BARRIER:g}, where the asymptotic formula "
            f"says nothing. For the least barrier it holds from about V = {least:g}"
        )
        yield _said("no_lifetime", Kind.DOUBT, text, TOO_SHALLOW)
    if small := sizes(SMALL_VOLUME):
        text = f"at V = {small} the asymptotic rates are rough, as V·action is below {LEAST_EXPONENT:g} for a barrier"
        yield _said("rough_rates", Kind.DOUBT, text, SMALL_VOLUME)
    if soft := sizes(SOFT_ROUTE):
        text = f"at V = {soft} a time may be far too short, as its route is close to splitting in two or to sliding"
        yield _said("soft_routes", Kind.DOUBT, f"{text}, where the prefactor diverges", SOFT_ROUTE)
    if slow := sizes(SLOW_FRONTS):
        most = max(markov.growth.max() for markov in each_size)
        text = (
            f"at V = {slow} the way from a saddle to the next state takes up to {most:.3g} times the lifetime, as when "
            "fronts cross a lattice. Mean times and times to extinction leave it out, and are not given where it is "
            "the longer"
        )
        yield _said("fronts_are_slow", Kind.DOUBT, text, SLOW_FRONTS)
    if unchecked := _listed(_size(model, markov.volume) for markov in each_size if markov.lacks_an_error):
        text = f"at V = {unchecked} no check of a time was affordable, so it is the formula's alone, and has no error"
        yield _said("unchecked_times", Kind.DOUBT, text, UNCHECKED)


def _listed(items: Iterable[object]) -> str:
    return listing(map(str, items), _SHOWN)


def _size(model: Model, volume: float) -> str:
    """V, and the real volume that it is, where the units are known."""
    per_litre = model.units.volume_per_litre
    return f"{volume:.4g} ({volume_name(volume / per_litre)})" if per_litre else f"{volume:g}"


def _place(model: Model, q: Array) -> str:
    """The largest amounts of a state, in the order of the species."""
    shown = np.sort(np.argsort(-q, kind="stable")[:_SHOWN])
    amounts = ", ".join(f"{model.species[k]} = {q[k]:.4g}" for k in shown)
    return f"{amounts}, …" if len(q) > _SHOWN else amounts
