"""What a person sees at a terminal of 80 columns."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

from fs2kernel.cli.tables import MAX_ROWS, RuleRow, figure, rule_table

LONG = (
    "match destination 2001:db8:1234:5678:9abc:def0:1234:5678/128 [bold]protocol udp then discard"
)
SLOW_WORK = """
import time
from fs2kernel import progress
from fs2kernel.cli.progress_bar import progress_bar
with progress_bar():
    progress.stage("Slow [work]")
    time.sleep({})
"""


def at_terminal(code):
    screen, terminal = pty.openpty()
    environment = {"COLUMNS": "80", "TERM": "xterm", "LANG": "C.UTF-8"}
    shown = b""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=terminal, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        with suppress(OSError):  # how a terminal says that its other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0, shown
    return re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", shown.decode())


def test_a_table_folds_the_rule_and_loses_nothing():
    row = RuleRow("0123456789abcdef", 999_999, 2**64 - 1, LONG)
    shown = at_terminal(f"from fs2kernel.cli.tables import *; rule_table([{row!r}], False)")
    assert max(map(len, shown.splitlines())) <= 80
    assert f"{row.id}999,99918.4E{LONG.replace(' ', '')}" in "".join(shown.split())


def test_figures():
    numbers = (0, 999_999, 1_000_000, 999_999_999, 1_250_000_000)
    assert list(map(figure, numbers)) == ["0", "999,999", "1.0 M", "999.9 M", "1.2 G"]


def test_of_many_rules_the_busiest_are_shown(capsys):
    rows = [RuleRow(f"{n:016x}", n, n, "text") for n in range(100_000)]
    rule_table(rows, all_rows=False)
    _, *shown, note = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in shown] == [row.id for row in rows[-MAX_ROWS:]]
    assert "100,000" in note and "--all" in note
    rule_table(rows, all_rows=True)
    assert len(capsys.readouterr().out.splitlines()) == 100_001


def test_the_progress_bar_is_for_long_work_at_a_terminal():
    assert "Slow [work]" in at_terminal(SLOW_WORK.format(2.5))
    assert at_terminal(SLOW_WORK.format(0)) == ""
    piped = subprocess.run([sys.executable, "-c", SLOW_WORK.format(1.2)], capture_output=True)
    assert (piped.returncode, piped.stdout, piped.stderr) == (0, b"", b"")
