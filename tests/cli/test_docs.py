"""The examples and the manual's commands work as they stand."""

import gc
import re
import shlex
from pathlib import Path

import pytest

from tests.support.lab import run

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/commands.md").read_text()
PAGES = (ROOT / "README.md").read_text() + MANUAL
COMMANDS = re.findall(r"^(?:\$ )?(?:sudo )?fs2kernel (\w+ .*examples/[^#\n]*)", PAGES, re.MULTILINE)


@pytest.fixture(autouse=True)
def like_a_checkout(cli, tmp_path, namespace):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run("ip", "link", "add", "eth0", "type", "veth", "peer", "name", "peer0")


def test_commands(cli):
    assert len(COMMANDS) >= 5
    for command in COMMANDS:
        assert cli(*shlex.split(command)).status == 0, command


def test_python(capsys):
    exec(MANUAL.split("```python")[1].split("```")[0], {})
    assert capsys.readouterr().out == "eth0 [0, 0, 0, 0, 0, 0]\n"
    assert gc.isenabled()


def test_example_files(cli):
    files = ["examples/ddos.rules", "examples/dual-stack.rules"]
    result = cli("apply", "--config", "examples/fs2kernel.toml", *files, "--json")
    assert (result.json["rule_count"], result.json["refused"]) == (12, [])
