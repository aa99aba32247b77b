import pytest

from fctn_cli.cli import run


@pytest.fixture
def fctn(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FCTN_TRACEBACK", raising=False)

    def call(line, code=0):
        words = line.split() + ["--no-preview", "--overwrite"] * line.startswith("compress")
        assert run(words) == code, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return call
