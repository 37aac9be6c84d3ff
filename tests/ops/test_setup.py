"""Installing the tests' daemons starts none, and leaves the machine's own policy as it was."""

import subprocess
from pathlib import Path

import pytest

SETUP = Path(__file__).parents[2] / "scripts/setup.sh"


@pytest.mark.parametrize("before", [None, "#!/bin/sh\nexit 0\n"])
def test_the_policy_forbids_starts_and_is_put_back_after_a_failure(tmp_path, before):
    policy = tmp_path / "policy"
    if before:
        policy.write_text(before)
    script = 'set -euo pipefail; source "$0"; START_POLICY=$1; without_starting_services "$1"'
    assert subprocess.run(["bash", "-c", script, SETUP, policy]).returncode == 101
    assert [path.read_text() for path in tmp_path.iterdir()] == ([before] if before else [])
