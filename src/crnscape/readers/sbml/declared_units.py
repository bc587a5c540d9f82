"""The units that an SBML model declares, at each of its levels."""

import math
from collections.abc import Collection, Mapping

import libsbml

from crnscape.model import spelling
from crnscape.model.spelling import GRAM, LITRE, METRE, MOLE, MOLECULE, SECOND, Unit
from crnscape.readers.sbml.index import Index, is_concentration
from crnscape.readers.units import Declared, Measure

_BASE = {
    "mole": MOLE, "item": MOLECULE, "litre": LITRE, "liter": LITRE, "metre": METRE, "meter": METRE, "second": SECOND,
    "gram": GRAM, "kilogram": Unit(1000).times(GRAM), "dimensionless": Unit(1), "avogadro": Unit(spelling.AVOGADRO),
}  # fmt: skip
_LEVEL_2 = {"substance": MOLE, "volume": LITRE, "area": METRE.times(METRE), "length": METRE, "time": SECOND}
_SIZE_BY_DIMENSIONS = {1: "length", 2: "area"}


def declared_units(
    index: Index, sizes: Mapping[str, float | None], conversions: Mapping[str, float], as_amounts: Collection[str]
) -> Declared:
    """Given each variable's conversion factor, the size of its compartment, and whether it is followed as an amount."""
    reader, species = _Reader(index), {}
    for name, size in sizes.items():
        measure = reader.measure(index.elements[name], size)._replace(conversion=conversions[name])
        species[name] = measure._replace(is_concentration=False) if name in as_amounts else measure
    time = reader.named("", "time")
    return Declared(species, time if time and time.kind == spelling.TIME else None, frozenset(reader.defaults))


class _Reader:
    def __init__(self, index: Index) -> None:
        self._model, self._spell = index.model, index.spell
        self.defaults: set[str] = set()

    def measure(self, element: libsbml.SBase, size: float | None) -> Measure:
        if not isinstance(element, libsbml.Species):
            return Measure(self.named(element.getUnits()) if isinstance(element, libsbml.Parameter) else None)
        compartment, size_unit = self._model.getCompartment(element.getCompartment()), None
        if compartment is not None and (dimensions := compartment.getSpatialDimensionsAsDouble()) != 0:
            size_unit = self.named(compartment.getUnits(), _SIZE_BY_DIMENSIONS.get(dimensions, "volume"))
        unit = self.named(element.getSubstanceUnits(), "substance")
        if unit and unit.kind == spelling.CONCENTRATION:  # not legal, but a common way to say what q is in
            return Measure(unit.times(size_unit or LITRE), True, size if is_concentration(element) else 1, size_unit)
        return Measure(unit, is_concentration(element), size, size_unit)

    def named(self, name: str, role: str = "") -> Unit | None:
        """The unit of that name, or with no name, the model's unit for the role."""
        if not name and role:
            name = role if self._model.getLevel() < 3 else getattr(self._model, f"get{role.title()}Units")()
        if (definition := self._model.getUnitDefinition(name)) is not None:
            unit = _defined(definition) if definition.getNumUnits() else self._by_name(name)
        elif self._model.getLevel() < 3 and name in _LEVEL_2:
            self.defaults.add(name)
            unit = _LEVEL_2[name]
        else:
            unit = _BASE.get(name)
        return unit if unit and unit.kind != spelling.NUMBER and 0 < unit.factor < math.inf else None

    def _by_name(self, name: str) -> Unit | None:
        """Antimony leaves a unit such as nM undefined, and calls the amount in a litre of it nM_litre."""
        return spelling.parse(self._spell(name))


def _defined(definition: libsbml.UnitDefinition) -> Unit | None:
    unit = Unit(1)
    for part in definition.getListOfUnits():
        base = _BASE.get(libsbml.UnitKind_toString(part.getKind()))
        if base is None:
            return None
        scaled = Unit(part.getMultiplier()).times(Unit(10), part.getScale()).times(base)
        unit = unit.times(scaled, part.getExponentAsDouble())
    return unit
