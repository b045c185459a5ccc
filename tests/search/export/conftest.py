import pytest


@pytest.fixture
def run(rdcmh, tmp_path, monkeypatch):
    """Runs a command in the test's folder, and gives all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, status=0):
        code, out, err = rdcmh(*command.split(), *more)
        assert code == status, err
        return out + err

    return run
