"""The guest of `scripts/vm-test` must never turn a failure into a pass."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
SCRIPT = """set -euo pipefail
source scripts/setup.sh; source scripts/vm/kernel.sh; source scripts/vm/guest.sh
run_in_guest bash -c "test -d /run/exchange || exit 99; $1"
"""


def in_guest(command, seconds=300):
    environment = os.environ | {"FS2KERNEL_VM_SECONDS": str(seconds)}
    arguments = ["bash", "-c", SCRIPT, "bash", command]
    return subprocess.run(arguments, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_output_and_status_come_back_and_writes_do_not(tmp_path):
    (kept := tmp_path / "kept").write_text("host\n")
    done = in_guest(f"echo guest >>{kept}; cat {kept}; clang -x c -c - -o - <<<'#error no'; exit 7")
    assert done.returncode == 7, done.stderr
    assert done.stdout.startswith("host\nguest\n<stdin>:1:2: error: no")
    assert kept.read_text() == "host\n"


def test_a_crash_fails_the_run():
    done = in_guest("echo c >/proc/sysrq-trigger")
    assert done.returncode == 3 and "sysrq triggered crash" in done.stderr


def test_a_hang_fails_the_run():
    done = in_guest("sleep 600", seconds=1)
    assert done.returncode == 3 and "did not finish in 1 seconds" in done.stderr


def test_selecting_no_test_fails_the_run():
    done = subprocess.run([ROOT / "scripts/vm-test", "tests/wire"], capture_output=True)
    assert done.returncode == 5
