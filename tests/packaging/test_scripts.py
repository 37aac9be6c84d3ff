"""`scripts/run` in a checkout that has never been set up."""

import os
import subprocess

RULE = "match destination 192.0.2.1/32 then discard\n"


def test_run_sets_up_once_and_keeps_the_callers_streams_and_directory(checkout, tmp_path):
    def run(file):
        command = [checkout / "scripts/run", "check", file]
        return subprocess.run(command, input=RULE, cwd=tmp_path, capture_output=True, text=True)

    first = run("-")
    assert (first.returncode, first.stdout) == (0, RULE) and "setting up" in first.stderr

    (tmp_path / "here.rules").write_text(RULE)
    second = run("here.rules")
    assert (second.returncode, second.stdout, second.stderr) == (0, RULE, "")
    assert run("absent.rules").returncode == 2

    with (checkout / "pyproject.toml").open("a") as project:
        project.write("# changed\n")
    assert "setting up" in run("here.rules").stderr


def test_only_missing_packages_are_installed(checkout, tmp_path):
    apt = tmp_path / "apt-get"
    apt.write_text('#!/bin/sh\necho "apt-get $*"\n')
    apt.chmod(0o755)

    def calls(*packages):
        script = 'set -euo pipefail; source scripts/setup.sh; install_packages "$@"'
        environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        command = ["bash", "-c", script, "bash", *packages]
        return subprocess.check_output(command, cwd=checkout, env=environment, text=True)

    assert calls("bash", "dpkg") == ""
    update, install = calls("bash", "not-installed").splitlines()
    assert update.endswith(" update") and install.endswith("--no-install-recommends not-installed")
