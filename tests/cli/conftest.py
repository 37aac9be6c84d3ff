import json
from typing import NamedTuple

import pytest

from fs2kernel.cli.app import run


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FS2KERNEL_DEBUG", raising=False)

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        result = Result(status, *capsys.readouterr())
        assert "a bug in fs2kernel" not in result.err
        return result

    return invoke


@pytest.fixture
def rules(tmp_path):
    """Writes lines to a rule file, and returns its name."""

    def write(*lines, name="a.rules"):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))
        return name

    return write
