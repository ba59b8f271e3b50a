import pytest


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """One file name for all the examples of a property test."""
    return tmp_path_factory.mktemp("scratch") / "file"


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, and returns its path."""

    def save(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
