"""A change of the unit of time, or of amount, changes every column of every table as its dimensions say."""

import re
from fractions import Fraction

import numpy as np
import pytest

from tests.network.networks import ABSORBING, EPIDEMIC, frames, solved
from tests.support import MODELS, case

SOURCES = {
    "switch": (MODELS / "selkov.crn").read_text(),
    "epidemic": EPIDEMIC,
    "absorbing": ABSORBING,
    "conserved": case("sizes/sis.crn").read_text(),
    "patches": case("sizes/patches.crn").read_text(),
    "one state": case("sizes/slow_gene.crn").read_text(),
    "clock": "0 --1--> X\n2 X + Y --1--> 3 X\nX --3--> Y\nX --1--> 0\n",
}
# The powers of time and of amount in each column. An amount's power in a prefactor is its `prefactor_power`.
DIMENSIONS = {
    "volume": (0, -1),
    "(q|min|max)_.*|action|ripple|nep|barrier|log_derivative": (0, 1),
    "real|imag|(log_)?prefactor": (-1, 0),
    "period": (1, 0),
    "period_variance": (2, -1),
    "log_(mean_time|lifetime|survival_time)": (1, 0),
    "log_rate": (-1, 0),
    "id|stable|saddle|source|target|side|share|copies|unstable_directions|multiplier|prefactor_power": (0, 0),
    "(log_)?probability|molecules|coherent_periods": (0, 0),
}
# These describe the way that the solver took, or are in the units of a parameter.
UNCOMPARED = ".*_error|delta|afgd_.*|.*_residual|eom_.*|derivative"


def in_other_units(text, time, amount):
    """The same network, in which every time is `time` times as large a number, and every amount `amount` times."""
    constants = dict(re.findall(r"(?m)^(\w+) *= *(\S+)", text))

    def reaction(found):
        order = sum(int(n or 1) for n in re.findall(r"(\d*) *[A-Za-z]\w*", found[1]))
        constant = float(Fraction(constants.get(found[2], found[2])))
        return f"{found[1]}--{constant * amount ** (1 - order) / time!r}-->"

    text = re.sub(r"(?m)^([^#\n]*?)--(\S+?)-->", reaction, re.sub(r"(?m)^\w+ *=.*$", "", text))
    return re.sub(r"(initial \w+ = )(\S+)", lambda found: f"{found[1]}{float(found[2]) * amount!r}", text)


@pytest.mark.parametrize(("time", "amount"), [(1000.0, 1.0), (1.0, 1e-6), (1e-4, 250.0)])
@pytest.mark.parametrize("name", SOURCES)
def test_every_table(name, time, amount):
    before = frames(solved(in_other_units(SOURCES[name], 1.0, 1.0)), 80, 400)
    after = frames(solved(in_other_units(SOURCES[name], time, amount)), 80 / amount, 400 / amount)
    for table in before.keys() - {"paths", "history", "refinement"}:
        for column in (column for column in before[table] if not re.fullmatch(UNCOMPARED, column)):
            old, new = before[table][column], after[table][column]
            if old.dtype.kind not in "fi":
                assert new.tolist() == old.tolist(), (table, column)
                continue
            (powers,) = (powers for pattern, powers in DIMENSIONS.items() if re.fullmatch(pattern, column))
            old, new = old.to_numpy(float, na_value=np.nan), new.to_numpy(float, na_value=np.nan)
            factor = 1.0 if table == "multipliers" else time ** powers[0] * amount ** powers[1]
            if column in ("prefactor", "log_prefactor"):
                factor = factor * amount ** before[table].prefactor_power.to_numpy()
            is_log = column.startswith("log_") and column != "log_derivative"
            back = new - np.log(factor) if is_log else new / factor
            # A prefactor is settled to 0.5%, and the times and weights with it.
            rough = table in ("rates", "occupancy", "lifetimes") or column == "prefactor"
            tolerance = {"abs": 5e-3} if is_log else {"rel": 5e-3 if rough else 1e-4, "abs": 1e-6}
            assert back == pytest.approx(old, nan_ok=True, **tolerance), (table, column)
