"""A lattice's size, and its reactions written out for each site."""

from collections.abc import Mapping

from crnscape.errors import InputError
from crnscape.model.lattice import Lattice
from crnscape.readers import limits
from crnscape.readers.text.syntax import Scheme, Side, WrittenReaction


def size_constants(scheme: Scheme) -> list[tuple[str, int]]:
    """Their names, with the line that reads them."""
    return [(name, scheme.lattice.line) for name in scheme.lattice.size] if scheme.lattice else []


def lattice_at(scheme: Scheme, species: tuple[str, ...], values: Mapping[str, float]) -> Lattice | None:
    """Given one site's species and the constants' values. One beyond the limits is refused before it is written out."""
    if scheme.lattice is None:
        return None
    kind, names, line = scheme.lattice
    for name in names:
        if values[name] < 0.5 or abs(values[name] - round(values[name])) > 1e-9 * values[name]:
            cause = f"{name} is {values[name]:.10g}, but the size of a lattice is a whole number, of 1 or more"
            raise InputError(cause, line=line)
    lattice = Lattice(kind, tuple(round(values[name]) for name in names), species)
    if lattice.sites * len(species) > limits.SPECIES:
        most = f"At {len(species)} in each site, that is {limits.SPECIES // len(species):,} sites"
        raise InputError(f"the lattice has more than {limits.SPECIES:,} species, which is the limit. {most}", line=line)
    bonds = lattice.sites * (lattice.sites - 1) // 2 if kind == "complete" else len(lattice.bonds)
    if (count := lattice.sites * len(scheme.reactions) + 2 * bonds * len(scheme.diffusion)) > limits.REACTIONS:
        cause = f"the lattice has {count:,} reactions and hops, and the limit is {limits.REACTIONS:,}. Take fewer sites"
        raise InputError(cause, line=line)
    return lattice


def reactions_on(lattice: Lattice, scheme: Scheme) -> list[WrittenReaction]:
    """Those of each site in turn, and then the hops."""

    def within(suffix: str, side: Side) -> Side:
        return {name + suffix: count for name, count in side.items()}

    found = [
        r._replace(
            name=f"{r.name} in site {suffix[1:]}",
            reactants=within(suffix, r.reactants),
            products=within(suffix, r.products),
        )
        for suffix in lattice.suffixes
        for r in scheme.reactions
    ]
    for name, (constant, line) in scheme.diffusion.items():
        for bond in lattice.bonds:
            a, b = (name + lattice.suffixes[site] for site in bond)
            found += [WrittenReaction(f"{x} to {y}", {x: 1}, {y: 1}, constant, line) for x, y in ((a, b), (b, a))]
    return found
