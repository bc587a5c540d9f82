"""Models from reaction text. Mass action needs no algebra, so its rates go straight onto the tape."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crnscape.errors import InputError
from crnscape.model import spelling
from crnscape.model.conservation import written_side
from crnscape.model.lattice import Lattice
from crnscape.model.laws import Laws
from crnscape.model.model import Jump, Model
from crnscape.model.names import (
    FROZEN,
    INITIAL,
    checked_holds,
    checked_settings,
    listing,
    quoted,
    suggestion,
    without_effect,
)
from crnscape.model.source import Source
from crnscape.model.tape import Op, Tape
from crnscape.model.units import Units
from crnscape.readers import limits
from crnscape.readers.text import lint, sites
from crnscape.readers.text.arithmetic import Formula
from crnscape.readers.text.syntax import Scheme, WrittenReaction, parse
from crnscape.readers.totals import Step, Totals, piling_note, unread_species
from crnscape.readers.units import Conversion, Declared, Overrides, Quantity

_BUILT_IN = {"time": 0.0, "pi": math.pi}  # unless the file defines them
_TIMES = np.geomspace(1e-6, 1e9, 2000)  # at which a rate constant that changes is checked
_KEPT = 16  # recent layouts and tapes; a sweep needs one of each


class Constants:
    """Each is a number or a formula in the others. A setting replaces either, or supplies one that the file lacks."""

    def __init__(self, scheme: Scheme) -> None:
        self._species = set(scheme.species)
        # In an initial value, the name of a species stands for its own initial value: initial S = N − I.
        at_start = {name: INITIAL + name for name in self._species}
        self.formulas = {
            name: formula.renamed(at_start) if name.startswith(INITIAL) else formula
            for name, (formula, _) in scheme.constants.items()
        }
        self._lines: dict[str, int | None] = {name: line for name, (_, line) in scheme.constants.items()}
        self._dimensions = len(scheme.lattice.size) if scheme.lattice else 0
        spatial = [*scheme.diffusion.values(), *sites.size_constants(scheme)]
        read = dict.fromkeys([*(reaction.constant for reaction in scheme.reactions), *(name for name, _ in spatial)])
        read |= dict.fromkeys(other for formula in self.formulas.values() for other in formula.names)
        self.unused = [name for name in self.formulas if name not in read and not name.startswith(INITIAL)]
        self.settable = dict.fromkeys([*self.formulas, *(INITIAL + name for name in scheme.species), *read])
        self.built_in = [name for name in _BUILT_IN if name in read and name not in {*self.formulas, *self._species}]
        self.formulas |= {name: Formula(name, [_BUILT_IN[name]]) for name in self.built_in}
        self._lines |= dict.fromkeys(self.built_in)
        for reaction in scheme.reactions:
            self._refuse_species_in(reaction)
        for name, line in spatial:
            if name in self._species:
                raise InputError(f"{name} is a species, and a constant is needed here", line=line)
        self._check_definitions()

    def in_one_site(self, name: str) -> str | None:
        """The species X, if this is the name of an initial value such as initial.X_3."""
        found = re.fullmatch(rf"{re.escape(INITIAL)}(.+)(?:_[0-9]+){{{self._dimensions}}}", name)
        is_own = name.removeprefix(INITIAL) in self._species
        return found[1] if found and not is_own and found[1] in self._species else None

    def _refuse_species_in(self, reaction: WrittenReaction) -> None:
        names = [reaction.constant]
        for name in names:  # grows as it goes
            names += [n for n in self.formulas[name].names if n not in names] if name in self.formulas else []
            if len(names) > limits.NESTING:  # `_check_definitions` sees to the rest
                break
        if not (species := [name for name in names if name in self._species]):
            return
        helpers = {name: 1 for name in species if name not in reaction.reactants}
        left = helpers | dict(reaction.reactants)
        right = helpers | {name: count + helpers.get(name, 0) for name, count in reaction.products.items()}
        advice = (
            "If the rate is in proportion to it, put it on both sides"
            if helpers
            else "The reactants are multiplied in for you, so give the constant alone"
        )
        raise InputError(
            f"{species[0]} is a species, so it cannot be in a rate constant. {advice}: "
            f"'{written_side(left)} --k--> {written_side(right)}'. For any other rate law, use Antimony. "
            "If a constant is meant, give it another name",
            line=reaction.line,
        )

    def line(self, name: str) -> int | None:
        return self._lines.get(name)

    def _check_definitions(self) -> None:
        for name, line in self._lines.items():
            bare = self.in_one_site(name) or name.removeprefix(INITIAL)
            if name.startswith(INITIAL) and bare not in self._species:
                raise InputError(f"{quoted(bare)} is in no reaction. {suggestion(bare, self._species)}", line=line)
            if name in self._species:
                raise InputError(f"{name} is a species. Write 'initial {name} = ...' for its initial value", line=line)
            if species := [other for other in self.formulas[name].names if other in self._species]:
                raise InputError(f"{species[0]} is a species, so the constant {name} cannot depend on it", line=line)

    def needed(self, wanted: Iterable[tuple[str, int | None]], replaced: Collection[str]) -> dict[str, Formula | None]:
        """The `wanted` names, given with the line that wants each, and all that they are computed from.

        Each comes after those that its formula reads. A number has no formula, nor has a name that is `replaced`.
        """
        found: dict[str, Formula | None] = {}

        def visit(name: str, line: int | None, chain: tuple[str, ...]) -> None:
            if name in found:
                return
            if name in chain:
                raise InputError(f"{listing(chain[chain.index(name) :])}: a constant is defined by itself", line=line)
            if len(chain) > limits.NESTING:
                raise InputError(f"{chain[0]} is over {limits.NESTING} names away from a number. Give one", line=line)
            if name not in replaced and name not in self.formulas:
                raise InputError(self._lacking(name, chain), line=line)
            reads = [] if name in replaced else self.formulas[name].names
            for other in reads:
                visit(other, self._lines[name], (*chain, name))
            found[name] = self.formulas[name] if reads else None

        for name, line in wanted:
            visit(name, line, ())
        return found

    def _lacking(self, name: str, chain: tuple[str, ...]) -> str:
        if name.startswith(INITIAL):
            bare = name.removeprefix(INITIAL)
            return f"{bare} has no initial value. Add 'initial {bare} = ...'"
        known = [other for other in self.formulas if "." not in other and other not in chain]
        hint = f" {suggestion(name, known)}" if known else ""
        if chain and (unit := spelling.word_unit(name)) and unit.kind in (spelling.TIME, spelling.CONCENTRATION):
            hint = " If it is a unit, leave it out: --time-unit and --concentration-unit give those."
        return f"the constant {quoted(name)} has no value. Add '{name[:60]} = ...'.{hint}"

    def values(self, needed: Iterable[str], settings: Mapping[str, float]) -> dict[str, float]:
        """Given the names in the order of `needed`."""
        values: dict[str, float] = {}
        for name in needed:
            try:
                values[name] = settings[name] if name in settings else self.formulas[name].value(values)
            except InputError as error:
                raise InputError(error.cause, line=self._lines[name]) from None
        return values

    def refuse_negative(self, names: Iterable[str], values: Mapping[str, float], replaced: Collection[str]) -> None:
        """Given the rate constants and the initial values. What they are computed from may have any sign."""
        for name in names:
            if values[name] < 0:
                what = "an initial value" if name.startswith(INITIAL) else "a rate constant"
                line = None if name in replaced else self._lines[name]
                shown = f"{name} = {self.formulas[name].text}" if line and self.formulas[name].names else name
                raise InputError(f"{shown[:200]} is {values[name]:g}, but {what} cannot be negative", line=line)


class _Layout(NamedTuple):
    """All that depends on which names are set, but not on their values."""

    needed: dict[str, Formula | None]  # as `Constants.needed` gives them
    parameters: list[str]  # the numbers that a rate or a conserved total depends on
    fixed: list[str]  # the other numbers, which only initial values read
    not_negative: list[str]  # the rate constants, and the initial values that are given
    in_sites: list[str]  # the initial values that are given for single sites of a lattice
    warnings: tuple[str, ...]


class _Network(NamedTuple):
    """The reactions, written out for each site if there is a lattice."""

    species: tuple[str, ...]
    origins: dict[str, str]  # the name in the file of each species, and of each that is held
    reactions: list[WrittenReaction]
    jumps: tuple[Jump, ...]
    units: Units


class MassAction:
    """A parsed file, which gives a model for each choice of settings."""

    def __init__(self, name: str, source: Source) -> None:
        text, hold = source.text, source.hold
        scheme, self._warnings = lint.without_nothing(parse(text), hold)
        self._name, self._constants, self._named = name, Constants(scheme), scheme.species
        self._warnings += lint.warnings_about(text, scheme, self._constants.unused)

        free = set(self._named) - checked_holds(hold, self._named)
        changes = [
            {s: r.change(s) for s in r.reactants | r.products if r.change(s) and s in free} for r in scheme.reactions
        ]
        steps = [Step(change, r.reactants) for change, r in zip(changes, scheme.reactions, strict=True)]
        changing = set().union(*changes, free.intersection(scheme.diffusion))
        piling = [] if source.all_species else unread_species([s for s in self._named if s in changing], steps).piling
        moving = changing.difference(piling)
        self._species = tuple(s for s in self._named if s in moving)
        self._reactions = [r for r, change in zip(scheme.reactions, changes, strict=True) if moving & change.keys()]
        self._held = {s: r.line for r in reversed(self._reactions) for s in r.reactants if s not in moving}
        self._scheme = replace(
            scheme, reactions=self._reactions, diffusion={s: d for s, d in scheme.diffusion.items() if s in moving}
        )

        jumps = [_jump(r, moving, r.constant) for r in self._reactions]
        limits.check_derivatives(len(jump.reactants) for jump in jumps)
        self._totals = Totals(self._species, jumps)
        self._warnings += [] if source.all_species else self._totals.accumulating(changes)
        idle = [r.name for r, change in zip(scheme.reactions, changes, strict=True) if not change]
        self._notes = [f"{name} changes no species, and is left out." for name in idle] + piling_note(piling)
        if self._constants.unused:
            self._notes.append(f"Nothing reads {listing(self._constants.unused)}.")
        self._overrides = Overrides.of(source)
        self._layout, self._laws = lru_cache(_KEPT)(self._lay_out), lru_cache(_KEPT)(self._differentiate)
        self._network = lru_cache(_KEPT)(self._write_out)

    def at(self, settings: Mapping[str, float]) -> Model:
        in_sites = [name for name in map(str, settings) if self._constants.in_one_site(name)]
        settings = checked_settings(settings, self._constants.settable | dict.fromkeys(in_sites))
        replaced = frozenset(settings)
        layout = self._layout(replaced)
        values = self._constants.values(layout.needed, settings)
        self._constants.refuse_negative(layout.not_negative, values, replaced)
        lattice = sites.lattice_at(self._scheme, self._species, values)
        network = self._network(replaced, lattice)
        held = [f"{s} stays at {INITIAL}{s} = {values[INITIAL + s]:.10g}." for s in self._held]
        is_frozen = "time" in self._constants.built_in and "time" in replaced and "time" in layout.needed
        model = Model(
            self._name,
            network.species,
            (1.0,) * len(network.species),
            {name: values.get(name, 0.0) for name in layout.parameters},
            network.jumps,
            self._laws(replaced, lattice, tuple(values[name] for name in layout.fixed)),
            layout.warnings,
            (*held, *self._notes),
            units=network.units,
            initial_given=bool(layout.in_sites) or any(INITIAL + name in values for name in self._species),
            settings=settings,
            assumptions=(FROZEN,) if is_frozen else (),
            lattice=lattice,
        )
        if not model.reads_time:
            return model
        distinct = {r.constant: k for k, r in reversed(list(enumerate(network.reactions)))}
        first = sorted(distinct.values())
        rates = model.evaluate(model.laws.rates[first], np.ones(len(model.species)), _TIMES)
        if (negative := np.argwhere(rates < 0)).size:
            time, reaction = _TIMES[negative[0, 0]], network.reactions[first[negative[0, 1]]]
            raise InputError(f"the rate constant of {reaction.name} is negative at time {time:.3g}", line=reaction.line)
        return model

    def _lay_out(self, replaced: frozenset[str]) -> _Layout:
        constants = self._constants
        given = [s for s in self._named if INITIAL + s in replaced or INITIAL + s in constants.formulas]
        for name, line in self._held.items():
            if name not in given:
                raise InputError(
                    f"{name} never changes, so its amount is conserved, but it has no initial value. "
                    f"Add 'initial {name} = ...', or use --set initial.{name}=...",
                    line=line,
                )
        rate_constants: list[tuple[str, int | None]] = [(r.constant, r.line) for r in self._reactions]
        rate_constants += self._scheme.diffusion.values()
        in_sites = [
            name for name in dict.fromkeys([*constants.formulas, *sorted(replaced)]) if constants.in_one_site(name)
        ]
        wanted = rate_constants + [(name, None) for name in (*(INITIAL + s for s in given), *in_sites)]
        needed = constants.needed([*wanted, *sites.size_constants(self._scheme)], replaced)
        warnings = self._totals.check({*given, *filter(None, map(constants.in_one_site, in_sites))})

        in_totals = [INITIAL + s for s in (*self._held, *self._totals.members)]
        in_totals += [name for name in in_sites if f"{INITIAL}{constants.in_one_site(name)}" in in_totals]
        matter = constants.needed(rate_constants + [(name, None) for name in in_totals if name in needed], replaced)
        numbers = {name for name, formula in matter.items() if not formula} | set(in_totals).difference(needed)
        numbers -= {*constants.built_in} - replaced
        warnings += without_effect(sorted(n for n in replaced if n not in needed and not n.startswith(INITIAL)))
        return _Layout(
            needed,
            parameters=[name for name in constants.settable | dict.fromkeys(in_sites) if name in numbers],
            fixed=[name for name, formula in needed.items() if not formula and name not in numbers],
            not_negative=[name for name, _ in wanted],
            in_sites=in_sites,
            warnings=(*warnings, *self._warnings),
        )

    def _write_out(self, replaced: frozenset[str], lattice: Lattice | None) -> _Network:
        layout, reactions = self._layout(replaced), self._reactions
        origins = {s: s for s in (*self._species, *self._held)}
        if lattice:
            reactions = sites.reactions_on(lattice, self._scheme)
            origins = {s + suffix: s for suffix in lattice.suffixes for s in origins}
            for name in layout.in_sites:
                if name.removeprefix(INITIAL) not in origins and self._constants.in_one_site(name) in origins.values():
                    cause = f"{name} names a site that 'lattice {lattice}' does not have. They are counted from 1"
                    raise InputError(cause, line=None if name in replaced else self._constants.line(name))
        moving = {name: Quantity() for name, origin in origins.items() if origin not in self._held}
        jumps = tuple(_jump(r, moving, _shown(r.constant, layout.needed[r.constant])) for r in reactions)
        return _Network(tuple(moving), origins, reactions, jumps, Conversion(Declared(moving), self._overrides).units)

    def _differentiate(self, replaced: frozenset[str], lattice: Lattice | None, fixed: tuple[float, ...]) -> Laws:
        layout, network, tape = self._layout(replaced), self._network(replaced, lattice), Tape()
        steps = {name: tape.variable(Op.PARAMETER, k) for k, name in enumerate(layout.parameters)}
        steps |= {name: tape.constant(value) for name, value in zip(layout.fixed, fixed, strict=True)}
        if "time" in self._constants.built_in and "time" in layout.fixed and "time" not in replaced:
            steps["time"] = tape.variable(Op.TIME, 0)
        for name, formula in layout.needed.items():
            if formula:
                steps[name] = formula.emit(tape, steps)
        initial = {s: steps.get(INITIAL + origin, tape.zero) for s, origin in network.origins.items()}
        initial |= {name.removeprefix(INITIAL): steps[name] for name in layout.in_sites}
        amounts = initial | {s: tape.variable(Op.SPECIES, i) for i, s in enumerate(network.species)}
        rates = []
        for reaction in network.reactions:
            rate = steps[reaction.constant]
            for name, count in reaction.reactants.items():
                rate = tape.apply(Op.MULTIPLY, rate, tape.apply(Op.POWER, amounts[name], tape.constant(count)))
            rates.append(rate)
        return Laws.differentiate(tape, rates, [initial[s] for s in network.species])


def _shown(constant: str, formula: Formula | None) -> str:
    """A rate constant as the law shows it: by its name, unless it was written as a formula in the reaction."""
    if formula is None or "." not in constant:
        return constant
    return formula.text if re.fullmatch(r"[\w.*]+", formula.text) else f"({formula.text})"


def _jump(reaction: WrittenReaction, species: Collection[str], constant: str) -> Jump:
    reactants, products = (
        {s: float(count) for s, count in side.items() if s in species}
        for side in (reaction.reactants, reaction.products)
    )
    powers = [s if count == 1 else f"{s}^{count}" for s, count in reaction.reactants.items()]
    return Jump(reaction.name, reactants, products, "*".join([constant, *powers]), mass_action=True)
