"""What the draws of uncertain constants come to: the quantiles of each state's numbers, and whence their spread."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind, from_cells, has, worded
from crnscape.network.caveats import NO_RIVAL
from crnscape.network.columns import Columns, caveat_columns, from_rows
from crnscape.network.rates import TOO_SHALLOW
from crnscape.pipeline.config import LABEL, NOT_CHECKED_HERE, Config

WITHOUT_RIVAL = Code(
    "draws_no_rival", Kind.DESCRIPTION, "the quantiles leave out the draws in which the state has no rival: {count}"
)
WITHOUT_VALUE = Code("draws_unknown", Kind.DOUBT, "the quantiles leave out the draws in which it is unknown: {count}")
SHORT_LIVED = Code(
    "draws_too_shallow",
    Kind.DOUBT,
    "the quantiles are biased, as they leave out the draws in which a barrier is too low to give a time: {count}",
)
FEW_DRAWS = Code("few_draws", Kind.DOUBT, "so few draws have a value that the outer quantiles are rough")
SHARED_NAME = Code(
    "draws_shared_name",
    Kind.DESCRIPTION,
    "in some draws several states have this name. Their occupancies add, and the most lasting gives the rest",
)
BY_FORMULA = Code("draws_unchecked", Kind.DESCRIPTION, "most draws have the formula's times. {found}")
FORMULA_OFF = Code("draws_formula_off", Kind.DOUBT, "most draws have the formula's times. {found}")
TOO_MANY_CONSTANTS = Code(
    "too_few_draws", Kind.DOUBT, "it takes {count} draws with a value to tell which constants cause the spread"
)
UNEXPLAINED = Code(
    "unexplained_spread", Kind.DOUBT, "much of the spread is not monotonic in the constants, and is in no share"
)

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_NUMBERS: dict[str, type] = dict.fromkeys(("share", *QUANTILES, "nominal"), float)
_COUNTS: dict[str, type] = dict.fromkeys(("draws", "no_rival", "unknown"), int)
_FEW = 40  # draws: with fewer, under two lie beyond each outer quantile
_SPARE = 10  # draws, beyond two for each constant, that a regression needs
_EXPLAINED = 0.7  # the share of the variance below which a regression is a poor guide
_NOTABLE_GAP = 0.2  # in the logarithm of a lifetime
_SAME = 1e-7  # relative: values that differ by less have no spread

Reader = Callable[[str], pd.DataFrame]


def over_the_draws(config: Config, read: Reader) -> dict[str, Columns]:
    """The tables `uncertainty` and `uncertainty_sources`, from the whole tables of a run with `vary`."""
    networks = read("networks")
    varied = [f"param_{name}" for name in config.vary]
    centred = {f"param_{name}" for row in config.scenarios for name in row}
    labels = [key for key in labels_of(networks) if key not in varied or key in centred]
    values, spread, sources = drawn_values(read, config.draws), [], []
    for (first, _, name, quantity), rows in values.groupby(["first", "size", "name", "quantity"], sort=False):
        lead = networks.loc[first, labels].tolist() + [rows["volume"].iloc[0], name, quantity]
        known = rows.dropna(subset="value")
        no_rival = int(rows["no_rival"].sum())
        counts = [len(known), no_rival, len(rows) - len(known) - no_rival]
        caveats = [*_counted(known["diagnostics"] if len(known) else rows["diagnostics"]), *_left_out(rows)]
        caveats += [FEW_DRAWS()] if 0 < len(known) < _FEW else []
        caveats += [SHARED_NAME()] if rows["is_shared"].any() else []
        if quantity == "log_lifetime" and any(has(each, NOT_CHECKED_HERE) for each in known["diagnostics"]):
            caveats.append(_by_formula(known["gap"]))
        own = rows.loc[rows["case"] == first, "value"].max()
        spread.append([*lead, len(rows) / config.draws, *_quantiles(known["value"].to_numpy()), own, *counts, caveats])
        with np.errstate(divide="ignore"):  # a scenario may set a constant to 0
            constants = np.log(np.abs(networks.loc[known["case"], varied].to_numpy(float)))
        found, doubts = _sources(constants, known["value"].to_numpy())
        doubts += [each for each in caveats if each.kind is Kind.FAILURE]
        sources += [[*lead, parameter, *row, doubts] for parameter, row in zip(config.vary, found, strict=True)]

    def table(types: dict[str, type], rows: Sequence[Sequence[Any]]) -> Columns:
        lead = {key: str if key == LABEL else float for key in labels} | {"volume": float, "name": str, "quantity": str}
        return from_rows(lead | types, rows) | caveat_columns(row[-1] for row in rows)

    return {
        "uncertainty": table(_NUMBERS | _COUNTS, spread),
        "uncertainty_sources": table({"parameter": str, "coefficient": float, "variance_share": float}, sources),
    }


def labels_of(table: pd.DataFrame) -> list[str]:
    """The columns that say which network a row is of."""
    return [key for key in table if key == LABEL or key.startswith("param_")]


def drawn_values(read: Reader, draws: int) -> pd.DataFrame:
    """A row for each draw (`case`), `size`, `name` and `quantity` that exists, with its `value` and `diagnostics`.

    `first` is the case that the draws are centred on. `size` numbers the volumes, whose V a draw may change.
    """
    states = _with_cases(read, "attractors")[["case", "id", "name", "barrier", "diagnostics"]]
    states["is_alone"] = [has(each, NO_RIVAL) for each in states["diagnostics"]]
    states["is_alone"] |= ~states["case"].duplicated(keep=False) & ~states["case"].isin(_with_escapes(read))
    barriers = states.rename(columns={"barrier": "value"}).assign(quantity="barrier")
    if (lives := _with_cases(read, "lifetimes")).empty:
        parts = [barriers.assign(volume=np.nan, size=0)]
    else:
        lives["size"] = lives.groupby(["case", "id"]).cumcount()
        sized = lives[["case", "id", "volume", "size"]].merge(states[["case", "id", "name", "is_alone"]])
        gaps = (lives["log_lifetime"] - lives["asymptotic_log_lifetime"]).abs()
        sized = sized.merge(lives[["case", "id", "size"]].assign(gap=gaps.where(lives["log_lifetime_error"] >= 0)))
        parts = [barriers.merge(sized[["case", "id", "volume", "size"]])]
        shares = _with_cases(read, "occupancy")
        for quantity, table, column in ("log_lifetime", lives, "log_lifetime"), ("occupancy", shares, "probability"):
            found = sized.merge(table[["case", "id", "volume", column, "diagnostics"]])
            parts.append(found.rename(columns={column: "value"}).assign(quantity=quantity))
    rows, keys = pd.concat(parts, ignore_index=True), ["case", "size", "name", "quantity"]
    groups = rows.groupby(keys)["value"]
    is_whole = groups.transform("count") == groups.transform("size")
    joined = groups.transform("sum").where(rows["quantity"] == "occupancy", groups.transform("max"))
    rows = rows.assign(value=joined.where(is_whole), is_shared=groups.transform("size") > 1).drop_duplicates(keys)
    rows["no_rival"] = rows["is_alone"] & ~np.isfinite(rows["value"])
    rows["value"], rows["first"] = rows["value"].mask(rows["no_rival"]), rows["case"] // draws * draws
    rows["rank"] = pd.factorize(rows["name"])[0]
    return rows.sort_values(["first", "size", "rank"], kind="stable")


def _with_cases(read: Reader, name: str) -> pd.DataFrame:
    """With `case`, the row of `networks`, and with `diagnostics`."""
    networks, rows = read("networks"), read(name)
    if rows.empty:
        return rows.assign(case=pd.Series(dtype=int), diagnostics=pd.Series(dtype=object))
    keys = labels_of(networks)
    # A scenario that is listed twice has the same rows twice.
    rows = rows.drop_duplicates().merge(networks[keys].assign(case=networks.index), on=keys)
    if "caveat" in rows:
        cells = (rows[column].to_numpy(object, na_value="") for column in ("caveat", "caveat_codes"))
        rows["diagnostics"] = np.fromiter(map(from_cells, *cells), object, len(rows))
    return rows.sort_values("case", kind="stable")


def _with_escapes(read: Reader) -> pd.Series:
    return pd.concat([_with_cases(read, name)["case"] for name in ("escapes", "extinctions")])


def _quantiles(values: Array) -> list[float]:
    """One that touches an infinite value is infinite."""
    if not len(values):
        return [np.nan] * len(QUANTILES)
    levels = list(QUANTILES.values())
    with np.errstate(invalid="ignore"):
        between = np.quantile(values, levels)
    return np.where(np.isnan(between), np.quantile(values, levels, method="higher"), between).tolist()


def _counted(rows: pd.Series) -> Iterator[Diagnostic]:
    """The doubts and failures of the draws' own rows, each code once, in the words of its first draw."""
    by_code, total = defaultdict(list), len(rows)
    for row in rows:
        for each in {each.code: each for each in reversed(row)}.values():
            by_code[each.code].append(each)
    for code, found in by_code.items():
        if code not in (NOT_CHECKED_HERE, NO_RIVAL) and (code.kind <= Kind.DOUBT or len(found) == total):
            yield worded(code, f"in {len(found)} of the draws: {found[0]}") if len(found) < total else found[0]


def _left_out(rows: pd.DataFrame) -> Iterator[Diagnostic]:
    """Why some draws in which the state exists have no value."""
    missing = rows[rows["value"].isna()]
    is_shallow = np.array([has(each, TOO_SHALLOW) for each in missing["diagnostics"]], dtype=bool)
    reasons = {WITHOUT_RIVAL: missing["no_rival"], SHORT_LIVED: is_shallow}
    for code, applies in (reasons | {WITHOUT_VALUE: ~(missing["no_rival"] | is_shallow)}).items():
        if applies.any():
            yield code(count=int(applies.sum()))


def _by_formula(gaps: pd.Series) -> Diagnostic:
    """From the checked draws' differences in ln(lifetime)."""
    if gaps.isna().all():
        return FORMULA_OFF(found="No check says how far off those are")
    code = FORMULA_OFF if gaps.max() > _NOTABLE_GAP else BY_FORMULA
    return code(found=f"Where it was checked, it was off by a factor of up to {np.exp(min(gaps.max(), 700)):.3g}")


def _sources(constants: Array, values: Array) -> tuple[Array, list[Diagnostic]]:
    """(constants, 2): each one's standardised rank regression coefficient, and its share of the variance.

    The ranks become normal scores, so any monotonic function of a weighted sum of the ln k is fitted exactly. The
    shares are the squared coefficients, scaled to add up to the variance that the fit explains.
    """
    from scipy.special import ndtri  # slow to import, and every summary imports this

    count, found = len(values), np.full((constants.shape[1], 2), np.nan)
    if not count or np.isclose(values, values[0], rtol=_SAME, atol=0).all():
        return found, []
    moves = (constants != constants[0]).any(axis=0)
    if count < (needed := 2 * int(moves.sum()) + _SPARE):
        return found, [TOO_MANY_CONSTANTS(count=needed)]
    scores = ndtri((pd.DataFrame(np.column_stack([constants[:, moves], values])).rank().to_numpy() - 0.5) / count)
    scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    slopes = np.linalg.lstsq(scores[:, :-1], scores[:, -1])[0]
    explained = max(1 - np.sum((scores[:, -1] - scores[:, :-1] @ slopes) ** 2) / (count - len(slopes) - 1), 0.0)
    found[:] = 0.0
    found[moves] = np.column_stack([slopes, explained * slopes**2 / (np.sum(slopes**2) or 1.0)])
    return found, [UNEXPLAINED()] if explained < _EXPLAINED else []
