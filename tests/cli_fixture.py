import json
import shlex

import pytest

from torchband._cli.main import main


@pytest.fixture
def torchband(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, after writing each keyword's content to KEYWORD.csv."""

    def run(command, **files):
        for stem, content in files.items():
            data = content if isinstance(content, bytes) else content.encode()
            (tmp_path / f"{stem}.csv").write_bytes(data)
        try:
            status = main(shlex.split(command))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    return run


@pytest.fixture
def report(torchband):
    def run(command, **files):
        status, out, err = torchband(f"{command} --json", **files)
        assert status == 0, err
        return json.loads(out)

    return run
