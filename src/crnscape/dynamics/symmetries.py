"""Permutations of species that leave a network unchanged. A permutation `order` takes the point q to q[order].

They are the automorphisms of a coloured graph of the jumps and rate laws. The laws are first put in a normal form, with
the parameters at their values and with sums and products flattened. So two laws match exactly, whatever their
parameters are called and in whatever order their factors were written.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.fixed_points.homotopy.rational import exact
from crnscape.dynamics.scales import constant_steps, ranks
from crnscape.model.frozen import read_only
from crnscape.model.model import Model
from crnscape.model.tape import Op

if TYPE_CHECKING:
    import igraph

_ROUNDS = 24  # of refinement, before the search for automorphisms takes over

Children = frozenset[tuple[int, Hashable]]  # each with its role: a coefficient, an exponent or a position
Formula = tuple[Fraction, int]  # a number times a node


def symmetries(model: Model, fixing: Sequence[Array] = ()) -> list[Indices]:
    """Generators of the permutations that keep the rates, the sizes, the class and the points `fixing`.

    The class is that of those points, or with none that of the initial values.
    """

    def keeping(*columns: Sequence[Hashable]) -> list[Indices]:
        return list(_automorphisms(model, tuple(zip(model.sizes, *columns, strict=True))))

    if len(fixing):
        return keeping(*(ranks(np.asarray(point)).tolist() for point in fixing))
    generators = keeping()
    if not generators:
        return []
    from crnscape.dynamics.faces import live_system  # slow to import, and an escape job never gets here

    laws, initial = live_system(model).conservation_laws, model.initial

    def keeps_totals(order: Indices) -> bool:
        return bool((np.abs(laws @ (initial[order] - initial)) <= 1e-14 * np.abs(laws) @ initial).all())

    if all(map(keeps_totals, generators)):
        return generators
    # A symmetry keeps the class if it keeps the class's point nearest to the origin. That point is rounded, which can
    # hide a small total beside a large one, so the result is checked.
    basis = np.linalg.qr((laws / np.abs(laws).max(axis=1, keepdims=True)).T)[0]
    generators = keeping(ranks(basis @ (basis.T @ initial) + initial.max()).tolist())
    return generators if all(map(keeps_totals, generators)) else keeping(initial.tolist())


def permuted_points(model: Model, q: Array) -> list[tuple[Indices, list[int | None]]]:
    """Each generator, with the row that it takes each of the points q to. That is None where none is listed."""
    rounded = ranks(q.ravel()).reshape(q.shape)
    ids = {row.tobytes(): id for id, row in enumerate(rounded)}
    return [(order, [ids.get(row[order].tobytes()) for row in rounded]) for order in symmetries(model)]


def images(model: Model, point: Array, fixing: Array) -> int:
    """The number of distinct images of a point, itself included, under the symmetries that keep the point `fixing`."""
    kept, moved = ranks(fixing).tolist(), ranks(point).tolist()
    graph = _law_graph(model)
    return graph.count(list(zip(model.sizes, kept, strict=True))) // graph.count(
        list(zip(model.sizes, kept, moved, strict=True))
    )


def orbits(generators: Sequence[Indices], species: int) -> Indices:
    """For each species, the first of those that the symmetries can put in its place."""
    first = np.arange(species)
    while not np.array_equal(lower := np.min([first[first], *(first[order] for order in generators)], axis=0), first):
        for order in generators:
            lower[order] = np.minimum(lower[order], lower)
        first = lower
    return first


@lru_cache(maxsize=4)
def _law_graph(model: Model) -> "LawGraph":
    return LawGraph(model)


@lru_cache(maxsize=32)
def _automorphisms(model: Model, species_colours: tuple[Hashable, ...]) -> list[Indices]:
    return _law_graph(model).automorphisms(species_colours)


class LawGraph:
    """The first nodes are the species. Every other is a label with children, and equal nodes are one."""

    def __init__(self, model: Model) -> None:
        self.species = len(model.species)
        self._nodes: list[tuple[Hashable, Children]] = [("species", frozenset())] * self.species
        self._index: dict[tuple[Hashable, Children], int] = {}
        self._one = self._node("product", [])
        formulas = self._formulas(model)
        channels = defaultdict(list)
        index = {name: i for i, name in enumerate(model.species)}
        for jump, step in zip(model.jumps, model.laws.rates, strict=True):
            # Under mass action the reactants matter too, through the falling factorials in the prefactor.
            used = {name: jump.reactants.get(name, 0) for name in {*jump.reactants, *jump.products} if name in index}
            parts = ((index[name], (jump.products.get(name, 0) - n, n * jump.mass_action)) for name, n in used.items())
            roles = frozenset((i, role) for i, role in parts if any(role))
            channels[roles].append(formulas[step])
        rates = {roles: self._sum(parts) for roles, parts in channels.items()}
        self._jumps = [self._node("jump", [*roles, (node, c)]) for roles, (c, node) in rates.items() if c]

    def automorphisms(self, species_colours: Sequence[Hashable]) -> list[Indices]:
        """Generators, as permutations of the species, of those that keep each species' colour."""
        if (colours := self._coloured(species_colours)) is None:
            return []
        generators = self._graph.automorphism_group(color=colours)
        orders = {tuple(generator[: self.species]) for generator in generators} - {tuple(range(self.species))}
        return [read_only(np.array(order)) for order in sorted(orders)]

    def count(self, species_colours: Sequence[Hashable]) -> int:
        """The order of that group."""
        colours = self._coloured(species_colours)
        return 1 if colours is None else int(self._graph.count_automorphisms(color=colours))

    def _coloured(self, species_colours: Sequence[Hashable]) -> list[int] | None:
        """A number for the colour of each vertex. None if it is plain already that no two species are alike."""
        others, edges = self._vertices
        colours = [*(("species", colour) for colour in species_colours), *others]
        numbers = refined(numbered(colours), edges, _ROUNDS)
        return None if len(set(numbers[: self.species].tolist())) == self.species else numbers.tolist()

    @cached_property
    def _graph(self) -> "igraph.Graph":
        import igraph  # takes most of a second, which a network with no symmetry is spared

        others, edges = self._vertices
        return igraph.Graph(self.species + len(others), edges.tolist(), directed=True)

    @cached_property
    def _vertices(self) -> tuple[list[Hashable], Indices]:
        """The colours of those after the species, and the edges."""
        colours: list[Hashable] = []
        vertex, pending, edges = {i: i for i in range(self.species)}, list(self._jumps), []

        def add(colour: Hashable) -> int:
            colours.append(colour)
            return self.species + len(colours) - 1

        vertex |= {jump: add("jump") for jump in self._jumps}
        while pending:  # from the jumps down, as the tape also holds steps that no rate uses
            node = pending.pop()
            for child, role in self._nodes[node][1]:
                if child not in vertex:
                    vertex[child] = add(self._nodes[child][0])
                    pending.append(child)
                joint = add(("role", role))  # an edge cannot have a colour of its own
                edges += [(vertex[node], joint), (joint, vertex[child])]
        return colours, np.array(edges, dtype=int).reshape(-1, 2)

    def _node(self, label: Hashable, children: Iterable[tuple[int, Hashable]]) -> int:
        node = label, frozenset(children)
        if node not in self._index:
            self._index[node] = len(self._nodes)
            self._nodes.append(node)
        return self._index[node]

    def _formulas(self, model: Model) -> list[Formula]:
        formulas: list[Formula] = []
        for (op, i, j), value in zip(model.laws.steps.tolist(), constant_steps(model), strict=False):
            if value is not None:
                formula = (exact(value), self._one) if isfinite(value) else (Fraction(1), self._node(str(value), []))
            elif op == Op.SPECIES:
                formula = Fraction(1), i
            else:
                formula = self._apply(op, formulas[i], formulas[j])
            formulas.append(formula)
        return formulas

    def _apply(self, op: int, a: Formula, b: Formula) -> Formula:
        if op in (Op.ADD, Op.SUBTRACT):
            return self._sum([a, b if op == Op.ADD else (-b[0], b[1])])
        if op == Op.MULTIPLY or op == Op.DIVIDE and b[0]:
            power = 1 if op == Op.MULTIPLY else -1
            exponents = Counter(self._parts(a[1], "product"))
            exponents.update({base: power * n for base, n in self._parts(b[1], "product").items()})
            factors = [(base, n) for base, n in exponents.items() if n]
            node = factors[0][0] if [n for _, n in factors] == [1] else self._node("product", factors)
            return (a[0] * b[0] ** power, node) if a[0] and b[0] else (Fraction(0), self._one)
        return Fraction(1), self._node(op, [(a[1], (0, a[0])), (b[1], (1, b[0]))])

    def _sum(self, parts: list[Formula]) -> Formula:
        totals: dict[int, Fraction] = defaultdict(Fraction)
        for coefficient, node in parts:
            for term, times in self._parts(node, "sum").items():
                totals[term] += coefficient * times
        terms = [(term, coefficient) for term, coefficient in totals.items() if coefficient]
        if len(terms) > 1:
            return Fraction(1), self._node("sum", terms)
        return (terms[0][1], terms[0][0]) if terms else (Fraction(0), self._one)

    def _parts(self, node: int, label: str) -> dict:
        """The terms of a sum, or the factors of a product. Any other node is its own only part."""
        return dict(self._nodes[node][1]) if self._nodes[node][0] == label else {node: 1}


def numbered(colours: Iterable[Hashable]) -> Indices:
    """From 0, in the order in which they first occur."""
    palette: dict[Hashable, int] = {}
    return np.array([palette.setdefault(colour, len(palette)) for colour in colours], dtype=int)


def refined(colours: Indices, edges: Indices, rounds: int) -> Indices:
    """Colour refinement: each round splits the colours 0, 1, … of a graph's vertices by those of their neighbours."""
    random, (parents, children) = np.random.default_rng(0), edges.T
    for _ in range(rounds):
        # The sum of a random number for each colour stands for the multiset of the colours.
        own, above, below = random.integers(2**64, size=(3, colours.max() + 1), dtype=np.uint64)[:, colours]
        np.add.at(own, children, above[parents])
        np.add.at(own, parents, below[children])
        if (finer := np.unique(own, return_inverse=True)[1]).max() == colours.max():
            break
        colours = finer
    return colours
