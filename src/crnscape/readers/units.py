"""From the units that a file declares, and those that the user gives in their place, to the model's `Units`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from crnscape.model import spelling
from crnscape.model.names import listing
from crnscape.model.source import Source
from crnscape.model.spelling import AMOUNT, CONCENTRATION, MOLECULE, VOLUME, Unit, name_of
from crnscape.model.units import Units

_MILLIMOLE = Unit(1e-3).times(spelling.MOLE)


class Overrides(NamedTuple):
    concentration: Unit | None = None
    time: Unit | None = None

    @classmethod
    def of(cls, source: Source) -> "Overrides":
        return cls(
            spelling.concentration_unit(str(source.concentration_unit)) if source.concentration_unit else None,
            spelling.time_unit(str(source.time_unit)) if source.time_unit else None,
        )


class Measure(NamedTuple):
    """What a file says of one species' unit. The defaults are those of a species that has no compartment."""

    unit: Unit | None = None  # of its amount, or of the variable itself where that has no compartment
    is_concentration: bool = False  # whether q is the amount over the size
    size: float | None = None  # of its compartment
    size_unit: Unit | None = None
    conversion: float = 1.0  # its units of amount in one unit of the amount that the rates are in


class Declared(NamedTuple):
    """What a file says of its units."""

    species: Mapping[str, Measure]
    time: Unit | None = None
    defaults: frozenset[str] = frozenset()  # of "substance", "volume" and "time": those that only the format gives
    depends_on: frozenset[str] = frozenset()  # the settable numbers that the sizes were computed from


class _Counting(NamedTuple):
    """The fields of `Units` that concern the species."""

    labels: Mapping[str, str]
    declared_volume: float | None
    volume_per_litre: float | None
    remarks: list[str]


def taken_units(declared: Declared, given: Overrides) -> Units:
    time, counting = given.time or declared.time, _as_declared(declared)
    if given.concentration:
        counting = _as_given(declared, given.concentration, counting.labels)
    remarks = counting.remarks
    if time and not given.time and "time" in declared.defaults:
        remarks.append("Seconds are only SBML's default, as the file names no unit of time. --time-unit gives another.")
    if given.time and declared.time and "time" not in declared.defaults and not given.time.equals(declared.time):
        remarks.append(f"The file's unit of time, {name_of(declared.time)}, is replaced. No number is converted.")
    return Units(name_of(time) if time else "", time.factor if time else None, *counting[:3], tuple(remarks))


def _as_declared(declared: Declared) -> _Counting:
    measures, remarks = declared.species, []
    labels = {name: label for name, measure in measures.items() if (label := _label(measure))}
    # A species with no unit of its own is taken to share that of the others, as the reactions between them require.
    units = [Unit(measure.conversion).times(measure.unit) for measure in measures.values() if measure.unit]
    if not units:
        return _Counting(labels, None, None, [])
    if not all(unit.equals(units[0]) for unit in units):
        names = listing(dict.fromkeys(name_of(unit) or "others" for unit in units))
        remark = f"The species are declared in different units ({names}), so no one size gives all their molecules."
        return _Counting(labels, None, None, [remark])
    if units[0].kind == CONCENTRATION:
        return _Counting(labels, None, units[0].factor, [])
    if units[0].kind != AMOUNT:
        return _Counting(labels, None, None, [])
    if "substance" in declared.defaults:
        remarks.append("Moles are only SBML's default, as the file names no unit of amount.")
    volumes = [m.size * m.size_unit.factor for m in measures.values() if m.size and m.size_unit and _is_volume(m)]
    if volumes and units[0].equals(_MILLIMOLE) and math.isclose(max(volumes), 1e-3):
        remarks.append("Millimoles in 1 mL are COPASI's default. --concentration-unit gives the real unit.")
    if volumes and max(volumes) == 1:
        remarks.append("A compartment of 1 L is usually an editor's default. --cell-volume gives the real size.")
    return _Counting(labels, units[0].factor, units[0].factor / max(volumes) if volumes else None, remarks)


def _as_given(declared: Declared, unit: Unit, replaced: Mapping[str, str]) -> _Counting:
    """`unit` is that of the concentrations, or of the amounts if the model has nothing else."""
    measures = declared.species
    concentrations = {name: measure for name, measure in measures.items() if measure.is_concentration}
    in_volumes = [measure for measure in concentrations.values() if _is_volume(measure)]
    largest = max(in_volumes or concentrations.values() or measures.values(), key=_litres)
    size = ((largest.size or 1) if concentrations else 1) / largest.conversion
    labels = dict.fromkeys(concentrations or measures, name_of(unit))
    remarks = []
    others = dict.fromkeys(replaced[name] for name in labels if replaced.get(name, labels[name]) != labels[name])
    if others and "substance" not in declared.defaults:
        remarks.append(f"The file's unit, {listing(others)}, is replaced. No number is converted.")
    if unit.kind == AMOUNT:
        return _Counting(labels, unit.factor / size, None, remarks)
    has_volume = largest.size and largest.size_unit and _is_volume(largest)
    return _Counting(labels, unit.factor / size * _litres(largest) if has_volume else None, unit.factor / size, remarks)


def _is_volume(measure: Measure) -> bool:
    """A compartment is a volume unless it is declared a membrane or a line."""
    return measure.size_unit is None or measure.size_unit.kind == VOLUME


def _litres(measure: Measure) -> float:
    return (measure.size or 0) * (measure.size_unit.factor if measure.size_unit else 1)


def _label(measure: Measure) -> str:
    unit, per = measure.unit, measure.size_unit
    if unit is None or not measure.is_concentration:
        return name_of(unit) if unit else ""
    if measure.size == 1 and (per is None or per.equals(spelling.LITRE) and unit.equals(MOLECULE)):
        return name_of(unit)  # the size is a placeholder, and the number is the amount itself
    if per is None:
        return ""
    return name_of(unit.times(per, -1)) or (name_of(unit) and name_of(per) and f"{name_of(unit)}/{name_of(per)}")
