"""Subspaces on which the species of each class are equal, and the smaller model that holds there.

Such a subspace is invariant if Hamilton's equations keep to it. Every symmetry gives one, but so do the uniform states
of a chain, whose ends no symmetry exchanges with its middle. `classes[i]` is the class of species i, counted from 0.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.scales import ranks, typical_amounts
from crnscape.dynamics.symmetries import numbered
from crnscape.model.laws import Laws
from crnscape.model.model import Jump, Model
from crnscape.model.tape import Op, Tape
from crnscape.model.units import Units

_SPREADS = np.array([0.01, 0.3, 1.0, 3.0])[:, None]  # in e-folds, of the points at which the equations are compared
_EQUAL = 1e-9


def class_means(values: Array, classes: Indices) -> Array:
    """(classes,)"""
    return np.bincount(classes, values) / np.bincount(classes)


def invariant_classes(model: Model, *colourings: Indices) -> Indices:
    """The fewest classes that are invariant, and within which the colours agree.

    At random points of the subspace, a class is split wherever its species' equations differ, until none do.
    """
    network, random = Balance.of(live_system(model)).compiled, np.random.default_rng(0)
    classes, typical = numbered(zip(model.sizes, *colourings, strict=True)), np.log(typical_amounts(model))
    while (count := classes.max() + 1) < len(classes):
        q = np.exp(class_means(typical, classes) + _SPREADS * random.normal(size=(len(_SPREADS), count)))
        p = random.uniform(-0.5, 0.5, q.shape)[:, classes] * model.sizes
        sides = np.nan_to_num(np.vstack(network.sparse_derivatives(q[:, classes], p, order=1)[1:3]), posinf=0, neginf=0)
        sizes = np.array([class_means(side, classes) for side in np.abs(sides)])[:, classes] + 1e-300
        mixed = random.uniform(1, 2, len(sides)) @ (sides / sizes)
        order = np.lexsort((mixed, classes))
        gaps = (np.diff(mixed[order]) > _EQUAL) | (np.diff(classes[order]) > 0)
        if gaps.sum() + 1 == count:
            break
        classes[order] = np.append(0, np.cumsum(gaps))
    return numbered(classes.tolist())


def uniform_classes(model: Model, colours: Indices) -> Indices:
    """The fewest invariant classes that have the model's conserved totals. In a lattice, one for each site species."""
    classes, laws, initial = invariant_classes(model, colours), live_system(model).conservation_laws, model.initial
    if (np.abs(laws @ (class_means(initial, classes)[classes] - initial)) <= 1e-12 * np.abs(laws) @ initial).all():
        return classes
    return invariant_classes(model, colours, ranks(initial))


def quotient(model: Model, classes: Indices) -> Model:
    """The model on an invariant subspace, with the same actions. Each class is one species, of its members' total size.

    Its q is that of each member, and its p is the sum of theirs. It has no prefactors of the whole model's, unless
    each class has one member. Species of the class −1 are left out, and must not act on the others.
    """
    kept = np.flatnonzero(classes >= 0)
    names = [model.species[i] for i in kept[np.unique(classes[kept], return_index=True)[1]]]
    name_of = {model.species[i]: names[classes[i]] for i in kept}
    source, tape = model.tape, Tape()
    places = {
        step: tape.variable(Op.SPECIES, int(classes[int(i)])) if classes[int(i)] >= 0 else tape.one
        for step, (op, i, _) in enumerate(source.steps)
        if op == Op.SPECIES
    }
    alike: dict[tuple[frozenset[tuple[str, float]], int], list[Jump]] = {}
    for jump, step in zip(model.jumps, model.laws.rates.tolist(), strict=True):
        sides: list[Counter[str]] = [Counter(), Counter()]
        for side, written in zip(sides, (jump.reactants, jump.products), strict=True):
            for name in filter(name_of.__contains__, written):
                side[name_of[name]] += written[name]  # type: ignore[assignment]
        change = frozenset((name, net) for name in sides[0] | sides[1] if (net := sides[1][name] - sides[0][name]))
        if change:
            key = change, tape.copied(step, source, places)
            alike.setdefault(key, []).append(replace(jump, reactants=sides[0], products=sides[1]))
    rates = [tape.apply(Op.MULTIPLY, step, tape.constant(len(jumps))) for (_, step), jumps in alike.items()]
    initial = [tape.constant(mean) for mean in class_means(model.initial[kept], classes[kept])]

    def summed(values: Sequence[float]) -> list[float]:
        return np.bincount(classes[kept], np.array(values)[kept]).tolist()

    bounds = [(c, *summed(weights)) for c, *weights in model.bounds if not np.delete(weights, kept).any()]
    return replace(
        model,
        species=tuple(names),
        sizes=tuple(summed(model.sizes)),
        jumps=tuple(jumps[0] for jumps in alike.values()),
        laws=Laws.differentiate(tape, rates, initial),
        bounds=tuple(dict.fromkeys(bounds)),
        units=Units(),
        source=None,
        observables={},
        lattice=None,
    )
