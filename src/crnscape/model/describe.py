"""A model as it was understood, for people to read."""

import numpy as np

from crnscape.model.conservation import conservation_laws, written_sum
from crnscape.model.model import Model


def describe(model: Model) -> str:
    """The species, one line per jump with its rate, the conservation laws, the parameters, and any doubts."""
    laws = conservation_laws(model.stoichiometry)
    sections = {
        f"Species ({len(model.species)}, of which {len(model.species) - len(laws)} independent)": _species(model),
        f"Jumps ({len(model.jumps)}), with their rates in amount per time": _aligned(
            [(f"{j.name}:", f"{_side(j.reactants)} -> {_side(j.products)}", j.law) for j in model.jumps]
        ),
        "Conservation laws": [_total(law * np.array(model.sizes), model) for law in laws] or ["none"],
        "Parameters": _aligned([(name, f"= {value:.10g}") for name, value in model.parameters.items()]) or ["none"],
        "Notes": list(model.notes),
        "Warnings": list(model.warnings),
    }
    blocks = ["\n  ".join([f"{title}:", *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join([f"Model: {model.name}", *blocks])


def _species(model: Model) -> list[str]:
    return _aligned(
        [
            (name, f"initially {value:.10g}", "" if size == 1 else f"a concentration, in a size of {size:.10g}")
            for name, value, size in zip(model.species, model.initial, model.sizes, strict=True)
        ]
    )


def _side(side: dict[str, float]) -> str:
    return written_sum(np.array(list(side.values())), list(side)) or "0"


def _total(weights: np.ndarray, model: Model) -> str:
    weights = weights / np.abs(weights[weights != 0]).min()
    return f"{written_sum(weights, model.species)} = {weights @ model.initial:.10g}"


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [min(max(map(len, column)), 48) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
