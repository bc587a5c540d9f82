import pytest

import crnscape


@pytest.fixture
def network(tmp_path):
    """Makes a model from lines of reaction text."""

    def load(*lines):
        path = tmp_path / "model.crn"
        path.write_text("\n".join(lines))
        return crnscape.load(path)

    return load
