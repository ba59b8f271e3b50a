import gzip

import pytest

from nonsmooth_jax.io.output import write_text


@pytest.mark.parametrize("name", ["out.txt", "out.txt.gz"])
@pytest.mark.parametrize("existed", [False, True])
def test_an_interrupted_write_leaves_things_as_they_were(tmp_path, name, existed):
    path = tmp_path / name
    if existed:
        path.write_text("old")
    with pytest.raises(KeyboardInterrupt), write_text(path) as stream:
        stream.write("new" * 100_000)
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"] * existed


def test_links_and_permissions_are_kept(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link.gz"
    real.touch(0o600)
    link.symlink_to(real)
    with write_text(link) as stream:
        stream.write("new")
    assert link.is_symlink() and gzip.decompress(real.read_bytes()) == b"new"
    assert real.stat().st_mode & 0o777 == 0o600


def test_an_error_names_the_file_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"out\.txt"), write_text(tmp_path / "no/out.txt"):
        pass
