import jax
import pytest

from nonsmooth_jax.cli import cache, main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and an empty folder. Gives the exit code and the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)

    def run(line):
        with jax.enable_x64(False):
            try:
                code = main(line.split())
            except SystemExit as stop:
                code = stop.code
        return code, *capsys.readouterr()

    return run
