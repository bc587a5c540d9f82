"""Averaging out species that are fast and abundant, where the master equation would have too many states with them.

Such a species is replaced by the amount at which it is made as fast as it is lost: the quasi-steady-state
approximation (Rao and Arkin, 2003). That leaves out its noise and its lag. Both show in the asymptotic rates, so the
reduced network is solved as well. Each time is corrected by the difference, and half of what that moves is its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.states import Cycle
from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Status
from crnscape.model.conservation import conservation_laws
from crnscape.model.laws import Laws
from crnscape.model.model import Jump, Model
from crnscape.model.names import listing
from crnscape.model.tape import Op, Tape
from crnscape.network.chain import NEVER
from crnscape.network.columns import Caveats
from crnscape.network.solve import solve_network
from crnscape.network.solved import Solved
from crnscape.stochastic.community import Community, communities
from crnscape.stochastic.mode_chain import solve_chain
from crnscape.stochastic.process import Unsupported
from crnscape.stochastic.result import Solution

AVERAGED = Code(
    "averaged",
    Kind.DESCRIPTION,
    "with {names} averaged out as fast and abundant, and corrected for that within the error",
)
REDUCED_LAW = Code(
    "averaged_law", Kind.DESCRIPTION, "with {names} averaged out, and not corrected for that as the modes are"
)
MODES_UNCHECKED = Code(
    "averaged_modes",
    Kind.DOUBT,
    "averaging out {names} is not corrected for, and its error is that between the attractors, so it may be too small",
)

_LARGEST_CHANGE = 1.0  # of ln(rate). Beyond this the reduced network is another one.
_SHARE, _LEAST_ERROR = 0.5, 0.02  # of the change, that the correction may miss at small counts, and what it may anyway
_FAST = 3.0  # times the slowest relaxation of every mode, all along the escapes
_ABUNDANT = 30  # molecules, somewhere on each escape
_MOST_SPECIES, _MOST_LEFT = 12, 4  # of a model, as each try solves a network, and those that the master equation takes
_MOST_NEWTON_STEPS, _BALANCED = 16, 1e-9  # and the relative change at which they have converged
_SAME_STATE = 1e-5
_PROBABILITY, _LIFETIME = -3, -2


@dataclass(frozen=True, eq=False)
class Averaged:
    """A community of a model that lacks some species. Its modes are those of the `original`, in the same order."""

    model: Model
    community: Community
    original: Community
    names: tuple[str, ...]  # of the species that are gone
    amounts: Indices  # for each species of the original, the step of the model's tape that gives it
    changes: Array  # (modes, modes + 1): of ln(rate), by the action and by the prefactor, each counted as positive

    @property
    def errors(self) -> Array:
        """(modes, modes + 1): of the logarithms of the direct rates, once they are corrected."""
        return np.where(self.original.asymptotic_rates > NEVER, _SHARE * self.changes + _LEAST_ERROR, 0.0)

    def restored(self, answer: Solution) -> Solution:
        """In the original's terms, with each time and probability corrected, and its error widened."""
        owners = {own.attractor: mode for own, mode in zip(self.community.modes, self.original.modes, strict=True)}
        names, count = listing(self.names), len(answer.modes)
        notes: Caveats = (AVERAGED(names=names),)
        if [mode.attractor for mode in answer.modes] == list(owners):
            shifts, errors = self._corrections()
        else:
            shifts, notes = np.zeros((count, count + 3)), (MODES_UNCHECKED(names=names),)
            errors = shifts + self._corrections()[1].max() / _SHARE
        # The cores have fewer species too, which moves the end of a passage by up to a relaxation time.
        log_relaxation = np.log(max(mode.relaxation_time for mode in answer.modes))
        for each in answer.passages:
            errors[each.source, each.target] += np.exp(log_relaxation - each.log_time)
        by_ends = np.nan_to_num([np.exp(log_relaxation - mode.log_lifetime) for mode in answer.modes])
        errors[:, _LIFETIME] += by_ends
        errors[:, _PROBABILITY] += by_ends.max()
        shares = np.array([mode.log_probability for mode in answer.modes]) + shifts[:, _PROBABILITY]
        shares -= 0.0 if np.isnan(shares).any() else np.logaddexp.reduce(shares)
        modes = (
            replace(
                mode,
                attractor=None if mode.attractor is None else owners[mode.attractor].attractor,
                q=kernel.run_tape(self.model.laws.steps, self.model.tape_values, mode.q, self.amounts),
                log_probability=shares[k],
                log_probability_error=mode.log_probability_error + errors[k, _PROBABILITY],
                log_lifetime=mode.log_lifetime + shifts[k, _LIFETIME],
                log_lifetime_error=mode.log_lifetime_error + errors[k, _LIFETIME],
                caveats=mode.caveats + notes,
            )
            for k, mode in enumerate(answer.modes)
        )
        passages = (
            replace(
                each,
                log_time=each.log_time + shifts[each.source, each.target],
                log_error=each.log_error + errors[each.source, each.target],
                caveats=each.caveats + notes,
            )
            for each in answer.passages
        )
        law, species = answer.distribution, tuple(self.model.species[k] for k in self.community.axes)
        law = law and replace(law, species=species, caveats=(*law.caveats, REDUCED_LAW(names=names)))
        return Solution(tuple(modes), tuple(passages), law)

    def _corrections(self) -> tuple[Array, Array]:
        """(modes, modes + 3) each: what to add to the logarithms, and its error.

        The columns are the times to each mode, then _PROBABILITY, _LIFETIME and the time of DYING.
        """

        def numbers(rates: Array) -> Array:
            found = solve_chain(self.original, rates)
            columns = np.column_stack([found.times[:, :-1], found.probabilities, found.lifetimes, found.times[:, -1]])
            return np.where(np.isfinite(columns), columns, 0.0)

        rates, own = self.original.asymptotic_rates, self.errors
        full, errors = numbers(rates), np.zeros((len(rates), len(rates) + 3))
        for link in zip(*np.nonzero(own), strict=True):
            moved = rates.copy()
            moved[link] += own[link]
            errors += np.abs(numbers(moved) - full)
        return full - numbers(self.community.asymptotic_rates), errors


def reductions(solved: Solved, community: Community) -> Iterator[Averaged]:
    """The community without one species, then without two, and so on, for as long as that changes its rates little."""
    model, rates = solved.model, community.asymptotic_rates
    if not (model.is_constant and len(model.species) <= _MOST_SPECIES and community.paths and _is_comparable(solved)):
        return
    if np.isnan(rates).any() or any(mode.attractor is None for mode in community.modes):
        return
    last = Averaged(model, community, community, (), np.empty(0, dtype=np.int32), np.zeros_like(rates))
    names = _candidates(model, community)
    for k, name in enumerate(names):
        if 1 < last.community.dimension <= _MOST_LEFT + len(names) - k and (found := _without(model, last, name)):
            yield (last := found)


def _is_comparable(solved: Solved) -> bool:
    """Whether its rates can be trusted, and its states stay where they are when a species is averaged out."""
    has_cycles = any(isinstance(state, Cycle) for state in solved.portrait.states)
    return not has_cycles and all(
        each.status not in (Status.UNCONVERGED, Status.FAILED) for _, each in solved.every_escape
    )


def _candidates(model: Model, community: Community) -> list[str]:
    """The fast and abundant species, the most abundant first. Any that is conserved or ends a passage must stay."""
    points, absorption = np.vstack([path.q for path in community.paths]), community.absorption
    decays = (-np.einsum("ri,nri->ni", model.changes, model.rates_by_species(points))).min(axis=0)
    counts = np.min([path.q.max(axis=0) for path in community.paths], axis=0) * model.sizes * community.volume
    may_go = community.present & ~absorption.extinct.any(axis=0) & ~conservation_laws(model.stoichiometry).any(axis=0)
    may_go[absorption.runaways] = False
    may_go &= (decays * min(mode.relaxation_time for mode in community.modes) >= _FAST) & (counts >= _ABUNDANT)
    return [model.species[k] for k in np.argsort(-counts, kind="stable") if may_go[k]]


def _without(full: Model, last: Averaged, name: str) -> Averaged | None:
    """None unless the reduced network has the same modes and escapes, at nearly the same rates."""
    original, points = last.original, np.vstack([path.q for path in last.community.paths])
    if not (reduced := _balanced(last.model, last.model.species.index(name), points, last.amounts)):
        return None
    model, amounts = reduced
    kept = [full.species.index(each) for each in model.species]
    try:
        solved = solve_network(model, EscapeOptions(), solver="search")
        found = communities(solved, original.volume) if _is_comparable(solved) else []
    except (Unsupported, InputError):
        return None
    wanted = np.array([mode.q[kept] for mode in original.modes])
    for community in found:
        same = [[np.allclose(mode.q, q, rtol=_SAME_STATE, atol=0) for mode in community.modes] for q in wanted]
        if np.shape(same) != (len(wanted),) * 2 or not np.any(same, axis=1).all():
            continue
        community = _reordered(community, np.argmax(same, axis=1).tolist())
        (rates, exponents), (own_rates, own_exponents) = _direct(original), _direct(community)
        with np.errstate(invalid="ignore"):
            by_action = own_exponents - exponents  # the two are kept apart, as they could cancel by chance
            changes = np.abs(by_action) + np.abs(own_rates - rates + by_action)
        changes[(rates == NEVER) & (own_rates == NEVER)] = 0.0
        if changes.max() <= _LARGEST_CHANGE and bool(community.absorption) == bool(original.absorption):
            return Averaged(model, community, original, (*last.names, name), amounts, changes)
    return None


def _reordered(community: Community, order: list[int]) -> Community:
    new = {old: k for k, old in enumerate(order)}
    paths = (
        replace(path, source=new[path.source], target=new.get(path.target, path.target)) for path in community.paths
    )
    modes, cores = tuple(community.modes[k] for k in order), tuple(community.cores[k] for k in order)
    return replace(community, modes=modes, cores=cores, paths=tuple(paths))


def _direct(community: Community) -> tuple[Array, Array]:
    """(modes, modes + 1) each: the logarithms of the asymptotic rates, and the least V·action."""
    rates = community.asymptotic_rates
    exponents = np.full(rates.shape, np.inf)
    for path in community.paths:
        exponents[path.source, path.target] = min(exponents[path.source, path.target], path.exponent)
    return rates, exponents


def _balanced(model: Model, fast: int, points: Array, formulas: Indices) -> tuple[Model, Indices] | None:
    """The model without a species, and the new steps of these formulas, or if there are none of the species.

    The balance is solved on the tape by Newton's method, in as many steps as it takes at these points. One is exact
    where the species' own rates are linear in it. None if it finds no amount there.
    """
    old, tape, kept = model.laws.to_tape(), Tape(), np.delete(np.arange(len(model.species)), fast)
    species = [old.variable(Op.SPECIES, k) for k in range(len(model.species))]
    drift = old.zero
    for change, rate in zip(model.changes[:, fast].tolist(), model.laws.rates.tolist(), strict=True):
        drift = old.apply(Op.ADD, drift, old.apply(Op.MULTIPLY, old.constant(change), rate))
    newton = old.apply(
        Op.SUBTRACT, species[fast], old.apply(Op.DIVIDE, drift, old.derivative(drift, (Op.SPECIES, fast)))
    )
    slow = {species[k]: tape.variable(Op.SPECIES, place) for place, k in enumerate(kept.tolist())}
    firing = np.flatnonzero(model.stoichiometry[:, kept].any(axis=1))

    def values(step: int) -> Array:
        laws = Laws.differentiate(tape, [], [])
        return kernel.run_tape(
            laws.steps, laws.values(np.array([*model.parameters.values()])), points[:, kept], np.array([step])
        )

    for amount in (tape.zero, tape.constant(points[:, fast].max())):  # the second where nothing moves at zero
        for _ in range(_MOST_NEWTON_STEPS):
            replaced = slow | {species[fast]: amount}
            later = tape.copied(newton, old, dict(replaced))
            if np.allclose(values(amount), settled := values(later), rtol=_BALANCED, atol=0) and settled.min() >= 0:
                break
            amount = later
        else:
            continue
        rates, initial, amounts = (
            [tape.copied(step, old, replaced) for step in steps]
            for steps in (
                model.laws.rates[firing].tolist(),
                model.laws.initial[kept].tolist(),
                formulas.tolist() or species,
            )
        )
        name = model.species[fast]
        reduced = replace(
            model,
            species=tuple(model.species[k] for k in kept),
            sizes=tuple(model.sizes[k] for k in kept),
            jumps=tuple(
                _held(model.jumps[r], name, fast in old.reads(model.laws.rates[r], Op.SPECIES)) for r in firing
            ),
            laws=Laws.differentiate(tape, rates, initial),
            bounds=tuple(row[: 1 + fast] + row[2 + fast :] for row in model.bounds if not row[1 + fast]),
            source=None,
            observables={},
            lattice=None,
        )
        return reduced, np.array(amounts, dtype=np.int32)
    return None


def _held(jump: Jump, name: str, reads_it: bool) -> Jump:
    reactants, products = (
        {other: n for other, n in side.items() if other != name} for side in (jump.reactants, jump.products)
    )
    return replace(jump, reactants=reactants, products=products, mass_action=jump.mass_action and not reads_it)
