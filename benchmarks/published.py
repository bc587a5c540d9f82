"""The escapes of the stiff published models that have a reference. Their files are not part of the project."""

import json
import warnings
from functools import cache

from benchmarks.cases import ROOT, Case, _ends
from crnscape.errors import CrnscapeWarning
from crnscape.readers.load import load

BIOMODELS = ROOT.parent / "shared" / "models" / "biomodels"


@cache
def published_cases() -> dict[str, list[Case]]:
    """By the model's name, such as "BioModels 26". It is empty where the files are not beside the checkout."""
    cases: dict[str, list[Case]] = {}
    for file in sorted(BIOMODELS.glob("*.json")):
        with warnings.catch_warnings(action="ignore", category=CrnscapeWarning):
            model = load(file.with_suffix(".xml"))
        for known in json.loads(file.read_text(encoding="utf-8"))["escapes"]:
            # A reference leaves out reporter species, which Newton's method fills in.
            start, end = ([known[role].get(name, 1.0) for name in model.species] for role in ("stable", "saddle"))
            case = Case(model, *_ends(model, start, end), known["action"], 3 * known["agreement"] + 1e-9)
            cases.setdefault(f"BioModels {int(file.stem.removeprefix('BIOMD'))}", []).append(case)
    return cases
