import json

import pytest

from sdlps_cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in a fresh folder; return its error, its JSON or its text."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        return err if code else json.loads(out) if "--json" in arguments else out

    return run
