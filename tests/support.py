"""Where the tests find models and reference values."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT / "config" / "models"
BIOMODELS = ROOT.parent / "shared" / "models" / "biomodels"


def reference(name):
    """The reference values of a bundled model, such as "schlogl2" or "schlogl2.d=0.6"."""
    return json.loads((ROOT / "tests" / "references" / f"{name}.json").read_text())


def biomodel(number):
    """A BioModels file. These are not part of the project, so the test is skipped where they are absent."""
    path = BIOMODELS / f"BIOMD{number:010d}.xml"
    if not path.exists():
        path = BIOMODELS.with_name("more_biomodels") / path.name
    if not path.exists():
        pytest.skip("the BioModels sample is not beside the checkout")
    return path


def case(name):
    """A model under tests/models, such as "sizes/sis.crn"."""
    return ROOT / "tests" / "models" / name
