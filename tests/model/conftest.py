import pytest

from crnscape.readers.load import loader


@pytest.fixture
def read(tmp_path):
    """Load a model from text or bytes, through a file whose name says nothing of its format."""

    def read(content, parameters=None, *, name="model.dat", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return loader(path, **options)(parameters or {})

    return read
