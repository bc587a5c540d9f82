"""Models from reaction text. Mass action needs no algebra, so its rates go straight onto the tape."""

from collections.abc import Mapping, Sequence

from crnscape.errors import InputError
from crnscape.model.laws import Laws
from crnscape.model.model import Jump, Model
from crnscape.model.names import INITIAL, checked_holds, checked_settings, listing, quoted, suggestion, without_effect
from crnscape.model.tape import Op, Tape
from crnscape.readers import limits
from crnscape.readers.piling import Step, piling_note, unread_species
from crnscape.readers.text.syntax import Reaction, Scheme
from crnscape.readers.totals import Totals
from crnscape.readers.units import Declared, Measure, Overrides, taken_units


class MassAction:
    """A parsed file, which gives a model for each choice of settings."""

    def __init__(self, name: str, scheme: Scheme, hold: Sequence[str], units: Overrides) -> None:
        if not scheme.reactions:
            raise InputError("there are no reactions. A reaction is a line such as 'A + B --k--> C'")
        self._name, self._scheme = name, scheme
        held = checked_holds(hold, scheme.species)
        changed = {r.name: _changed(r) - held for r in scheme.reactions}
        moving = set().union(*changed.values())
        steps = [Step({s: _change(r, s) for s in changed[r.name]}, r.reactants) for r in scheme.reactions]
        self._piling = unread_species([s for s in scheme.species if s in moving], steps).piling
        moving -= set(self._piling)
        self._species = tuple(s for s in scheme.species if s in moving)
        self._reactions = [r for r in scheme.reactions if changed[r.name] & moving]
        self._idle = [r.name for r in scheme.reactions if not changed[r.name]]
        self._jumps = tuple(_jump(r, moving) for r in self._reactions)
        limits.check_derivatives(len(jump.reactants) for jump in self._jumps)
        self._totals = Totals(self._species, self._jumps)
        self._accumulating = self._totals.accumulating(self._jumps)
        self._held = {s: r.line for r in reversed(self._reactions) for s in r.reactants if s not in moving}
        self._settable = dict.fromkeys([*scheme.constants, *(INITIAL + s for s in scheme.species)])
        self._settable.update(dict.fromkeys(r.constant for r in scheme.reactions))
        self._laws: dict[object, Laws] = {}
        self._units = taken_units(Declared(dict.fromkeys(self._species, Measure())), units)
        self._check_names()

    def _check_names(self) -> None:
        constants, species = self._scheme.constants, self._scheme.species
        used = {r.constant for r in self._scheme.reactions} | {constant.value for constant in constants.values()}
        for name, (_, line) in constants.items():
            if name.startswith(INITIAL) and (bare := name.removeprefix(INITIAL)) not in species:
                raise InputError(f"{quoted(bare)} is in no reaction. {suggestion(bare, species)}", line=line)
            if name in species and name not in used:
                raise InputError(f"{name} is a species. Write 'initial {name} = ...' for its initial value", line=line)

    def at(self, settings: Mapping[str, float]) -> Model:
        settings = checked_settings(settings, self._settable)
        numbers = {name: c.value for name, c in self._scheme.constants.items() if not isinstance(c.value, str)}
        numbers |= settings
        given = [s for s in self._scheme.species if INITIAL + s in settings or INITIAL + s in self._scheme.constants]
        for name, line in self._held.items():
            if name not in given:
                raise InputError(
                    f"{name} never changes, so its amount is conserved, but it has no initial value. "
                    f"Add 'initial {name} = ...', or use --set initial.{name}=...",
                    line=line,
                )
        # Each name that the model reads, and the name of the number that it comes down to.
        roots = {r.constant: self._root(r.constant, r.line, numbers, settings) for r in self._reactions}
        roots |= {INITIAL + s: self._root(INITIAL + s, None, numbers, settings) for s in given}
        warnings = self._totals.check(given)

        numbers |= {INITIAL + s: 0.0 for s in self._totals.members if s not in given}
        matter = [r.constant for r in self._reactions] + [INITIAL + s for s in (*self._held, *self._totals.members)]
        used = {roots.get(name, name) for name in matter}
        parameters = {name: numbers[name] for name in self._settable if name in used}
        fixed = {root: numbers[root] for root in roots.values() if root not in used}
        key = (tuple(roots.items()), tuple(fixed.items()))
        if key not in self._laws:
            self._laws[key] = self._differentiate(roots, list(parameters), fixed)

        notes = [f"{s} stays at {roots[INITIAL + s]} = {numbers[roots[INITIAL + s]]:.10g}." for s in self._held]
        notes += [f"{name} changes no species, and is left out." for name in self._idle]
        notes += piling_note(self._piling)
        unused = [name for name in settings if name not in used and not name.startswith(INITIAL)]
        warnings += without_effect(unused) + self._accumulating
        return Model(
            self._name,
            self._species,
            (1.0,) * len(self._species),
            parameters,
            self._jumps,
            self._laws[key],
            tuple(warnings),
            tuple(notes),
            units=self._units,
            initial_given=any(name in given for name in self._species),
            settings=settings,
        )

    def _root(self, name: str, line: int | None, numbers: Mapping[str, float], settings: Mapping[str, float]) -> str:
        """Follow `k2 = k1` to a name that has a number, and check the number."""
        constants, chain = self._scheme.constants, {name: None}
        what = "an initial value" if name.startswith(INITIAL) else "a rate constant"
        while name not in numbers:
            if name not in constants:
                known = [other for other in constants if "." not in other and other not in chain]
                hint = f" {suggestion(name, known)}" if known else ""
                raise InputError(f"the constant {quoted(name)} has no value. Add '{name[:60]} = ...'.{hint}", line=line)
            name, line = str(constants[name].value), constants[name].line
            if name in chain:
                raise InputError(f"{listing(chain)}: a constant is defined by itself", line=line)
            if len(chain) > limits.NESTING:
                raise InputError(f"{name} is over {limits.NESTING} names away from a number. Give one", line=line)
            chain[name] = None
        if numbers[name] < 0:
            line = None if name in settings else constants[name].line
            raise InputError(f"{name} is {numbers[name]:g}, but {what} cannot be negative", line=line)
        return name

    def _differentiate(self, roots: Mapping[str, str], parameters: list[str], fixed: Mapping[str, float]) -> Laws:
        tape = Tape()
        steps = {name: tape.variable(Op.PARAMETER, k) for k, name in enumerate(parameters)}
        steps |= {name: tape.constant(value) for name, value in fixed.items()}
        steps |= {name: steps[root] for name, root in roots.items()}
        amounts = {s: tape.variable(Op.SPECIES, i) for i, s in enumerate(self._species)}
        amounts |= {s: steps[INITIAL + s] for s in self._held}
        rates = []
        for reaction in self._reactions:
            rate = steps[reaction.constant]
            for name, count in reaction.reactants.items():
                rate = tape.apply(Op.MULTIPLY, rate, tape.apply(Op.POWER, amounts[name], tape.constant(count)))
            rates.append(rate)
        return Laws.differentiate(tape, rates, [steps.get(INITIAL + s, tape.zero) for s in self._species])


def _change(reaction: Reaction, species: str) -> int:
    return reaction.products.get(species, 0) - reaction.reactants.get(species, 0)


def _changed(reaction: Reaction) -> set[str]:
    return {name for name, _ in reaction.reactants.items() ^ reaction.products.items()}


def _jump(reaction: Reaction, moving: set[str]) -> Jump:
    reactants, products = (
        {s: float(count) for s, count in side.items() if s in moving}
        for side in (reaction.reactants, reaction.products)
    )
    powers = [s if count == 1 else f"{s}^{count}" for s, count in reaction.reactants.items()]
    return Jump(reaction.name, reactants, products, "*".join([reaction.constant, *powers]), mass_action=True)
