"""Reading a finished results folder."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crnscape.diagnostics import REMARK, Code, Diagnostic, Kind, worded
from crnscape.errors import InputError
from crnscape.files import read_json
from crnscape.pipeline.config import READING, Frame

if TYPE_CHECKING:
    import pandas as pd

    from crnscape.model.model import Model

FORMAT = 1  # rises only when a folder can no longer be read as before; new tables, columns and keys leave it alone
RECORD = "record/run.json"
SUMMARY = "summary.txt"
PARQUET_ONLY = ("paths", "history", "refinement")  # the tables that are too long to be worth a CSV file


@dataclass(frozen=True)
class Results:
    """The tables of a run, and the record of how they came about."""

    folder: Path
    name: str  # the model's
    species: list[str]
    swept: list[str]  # the parameters that have a column `param_<name>`
    tables: list[str]
    config: dict[str, Any]  # resolved: every setting that bears on the numbers
    versions: dict[str, str]
    solvers: list[str]  # those that found the fixed points
    complete: bool  # whether every list of fixed points is proven complete
    doubts: list[str]  # what to distrust
    exit_status: int
    leading: list[str] = field(default_factory=list)  # those of `doubts` that change what the whole answer means
    volumes: list[float] = field(default_factory=list)  # every V in the tables, also those of cell volumes
    cell_volumes: dict[str, float] = field(default_factory=dict)  # the V of each. In a sweep, at the first value
    diagnostics: list[Diagnostic] = field(default_factory=list)  # `doubts`, with their codes and kinds

    @classmethod
    def open(cls, folder: str | Path) -> "Results":
        folder = Path(folder)
        try:
            record = read_json(folder / RECORD)
            if record["format"] > FORMAT:
                raise InputError(f"these results have format {record['format']}, and need a newer crnscape", folder)
            record.setdefault("volumes", record["config"]["volume"])  # the first release had no other volumes
            if "diagnostics" in record:
                record["diagnostics"] = list(map(Diagnostic.from_json, record["diagnostics"]))
            else:
                record["diagnostics"] = [_old_doubt(text, record.get("leading", ())) for text in record["doubts"]]
            return cls(folder, **{part.name: record[part.name] for part in fields(cls)[1:] if part.name in record})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"not the folder of a finished run: {RECORD} is missing or damaged", folder) from None

    def to_json(self) -> dict[str, Any]:
        """What the record holds, and `open` reads."""
        record = {part.name: getattr(self, part.name) for part in fields(self)[1:]}
        return {"format": FORMAT, **record, "diagnostics": [each.to_json() for each in self.diagnostics]}

    def table(self, name: str, columns: Sequence[str] | None = None, filters: Any = None) -> "pd.DataFrame":
        """A table, or the part of it that `pandas.read_parquet` selects with the same arguments."""
        import pandas as pd

        if name not in self.tables:
            raise InputError(f"there is no table '{name}'. This run has {', '.join(self.tables)}", self.folder)
        with (self.folder / f"{name}.parquet").open("rb") as file:
            rows = pd.read_parquet(file, columns=columns, filters=filters)
        return rows if columns else _with_codes(rows)

    @property
    def frame(self) -> Frame:
        return Frame.of(self.config)

    @property
    def summary(self) -> str:
        return (self.folder / SUMMARY).read_text(encoding="utf-8")

    def model(self) -> "Model":
        """The model as it was run, from the recorded copy of its file. For a sweep, at the first value."""
        from crnscape.readers.load import loader

        config = self.config
        first = {name: value for scenario in config["scenarios"][:1] for name, value in scenario.items()}
        first |= {name: values[0] for name, values in config["sweep"].items()}
        parameters = config["set"] | {name: first[name] for name in self.swept if name in first}
        source = self.folder / "record" / "model" / config["model"]
        return loader(source, **{key: config[key] for key in READING if key in config})(parameters)


# Folders of the releases before diagnostics had codes hold only their words. Nothing but this reads a sentence.
_OLD_CAVEATS = {
    "depends on an escape that failed|the escape failed": "failure:failed_escape",
    "unconverged|failed|did not converge": "failure:unconverged_escape",
    "^conditional on survival: an escape leads to extinction": "description:conditional_extinction",
    "^conditional on survival": "description:conditional_loss",
    "^an escape leads to extinction": "description:can_die_out",
    "^an escape leads to ": "description:can_be_lost",
    "^absorbing:": "description:absorbing",
    "^no weight in the long run": "description:transient",
    "^no survival time": "description:already_gone",
    "^the network is in separate pieces": "description:separate",
    "^the list of fixed points is not proven": "doubt:incomplete",
    "^the initial values lead to no listed": "doubt:elsewhere",
    "^there is an attractor that is not listed": "doubt:unlisted",
    "^there is one state and no rival": "doubt:no_rival",
    "^the edge of the basins was not found": "doubt:no_edge",
    "^known in its exponent only": "doubt:no_prefactor",
    "^--finite-size answers": "advice:try_finite_size",
}
_OLD_FAILURES = "(escapes|job|points) failed|did not converge|Homotopy lost|[Nn]o finite-size (time|results)"


def _with_codes(rows: "pd.DataFrame") -> "pd.DataFrame":
    """A table with the column `caveat_codes`, if it has only `caveat`."""
    if "caveat" not in rows or "caveat_codes" in rows:
        return rows

    def code(part: str) -> str:
        return next((code for words, code in _OLD_CAVEATS.items() if re.search(words, part)), f"doubt:{REMARK.name}")

    codes = {text: " ".join(map(code, text.split("; "))) if text else "" for text in rows["caveat"].unique()}
    return rows.assign(caveat_codes=rows["caveat"].map(codes).astype("str"))


def _old_doubt(text: str, leading: Sequence[str]) -> Diagnostic:
    kind = Kind.SCOPE if text in leading else Kind.FAILURE if re.search(_OLD_FAILURES, text) else Kind.DOUBT
    explains = [code.partition(":")[2] for words, code in _OLD_CAVEATS.items() if re.search(words.lstrip("^"), text)]
    return worded(Code(REMARK.name, kind, "", tuple(explains)), text)
