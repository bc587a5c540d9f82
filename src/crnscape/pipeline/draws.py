"""Uncertain constants: which of them `--vary` names, and their log-normal draws by a Sobol' sequence."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.names import INITIAL, quoted, suggestion
from crnscape.model.tape import Op

if TYPE_CHECKING:
    from crnscape.pipeline.config import Config

ALL = "all"
_BITS = 30  # of each coordinate of the sequence


def rate_constants(model: Model) -> list[str]:
    """What `all` stands for: the positive parameters that a rate reads, but for Hill coefficients and other exponents
    of an amount, initial values, and what sets the timing of an input."""
    tape, rates = model.tape, model.laws.rates.tolist()
    read, fixed = {k for rate in rates for k in tape.reads(rate, Op.PARAMETER)}, set()
    for step in tape.needed(rates):
        op, base, exponent = tape.steps[step]
        if op == Op.POWER and tape.reads(int(base), Op.SPECIES):
            fixed.update(tape.reads(exponent, Op.PARAMETER))
        elif op in (Op.SIN, Op.COS, Op.STEP, Op.FLOOR) and tape.reads(step, Op.TIME):
            fixed.update(tape.reads(step, Op.PARAMETER))
    return [
        name
        for k, (name, value) in enumerate(model.parameters.items())
        if k in read - fixed and value > 0 and not name.startswith(INITIAL)
    ]


def with_all_named(config: "Config", model: Model) -> "Config":
    """With each constant that `all` stands for under its own name. One that is named, or swept, is left as it is."""
    if ALL not in config.vary:
        return config
    spreads = dict.fromkeys((name for name in rate_constants(model) if name not in config.sweep), config.vary[ALL])
    if not (spreads := spreads | {name: spread for name, spread in config.vary.items() if name != ALL}):
        raise InputError("vary: the model's rates have no named constant to vary. Give the numbers in its laws names")
    return replace(config, vary=spreads)


def medians(names: Collection[str], model: Model) -> dict[str, float]:
    """The model's own value of each name."""
    known = {f"{INITIAL}{name}": float(q) for name, q in zip(model.species, model.initial, strict=True)}
    known |= {**model.parameters, **model.settings}
    for name in names:
        if name not in known:
            raise InputError(
                f"vary: no rate or conserved total reads a number {quoted(name)}. {suggestion(name, model.parameters)} "
                "One that the file computes from others can be varied once --set gives it a value"
            )
    return {name: known[name] for name in names}


def factors(spreads: Mapping[str, float], count: int, seed: int) -> Array:
    """(count, names): what each draw multiplies each constant by. More draws begin with the same ones.

    The sequence is scrambled, and then shifted digitally so that its first point is the centre, where all are 1.
    """
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol  # slow to import

    points = Sobol(len(spreads), bits=_BITS, rng=seed).random_base2((count - 1).bit_length())[:count]
    digits = (points * 2**_BITS).astype(np.int64)
    shifted = (digits ^ digits[0] ^ 2 ** (_BITS - 1)).clip(1)
    return np.asarray(np.exp(ndtri(shifted / 2**_BITS) * list(spreads.values())))
