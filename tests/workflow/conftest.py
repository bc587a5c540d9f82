import shutil

import pytest

from tests.workflow.running import run


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The results of 1-Schlögl, in a folder whose name a shell or Snakemake could misread."""
    folder = tmp_path_factory.mktemp("undisturbed") / "it's {a} $run é"
    run("schlogl1", folder, "--", "--cores", 2)
    return folder


@pytest.fixture
def finished(undisturbed, tmp_path):
    """A copy of that folder, to change."""
    return shutil.copytree(undisturbed, tmp_path / "results")
