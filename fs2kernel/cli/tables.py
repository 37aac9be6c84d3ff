"""Tables for people."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

from fs2kernel.cli import output
from fs2kernel.formats.words import printable

# Rich lays out about a thousand rows a second, and nobody reads more than this on a screen.
MAX_ROWS = 100
_ID_WIDTH = 16
_UNITS = "kMGTPE"

Cell = str | int


class RuleRow(NamedTuple):
    id: str
    packets: int
    bytes: int
    text: str


def table(headers: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
    """Numbers are set to the right. Only the last column is folded to fit a terminal."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, pad_edge=False)
    for column, header in enumerate(headers):
        numeric = any(isinstance(row[column], int) for row in rows)
        last = column == len(headers) - 1
        grid.add_column(
            header, justify="right" if numeric else "left", no_wrap=not last, overflow="fold"
        )
    for row in rows:
        grid.add_row(*(Text(figure(c) if isinstance(c, int) else printable(c)) for c in row))
    # In a pipe a row stays on one line, for grep.
    console = Console(width=None if sys.stdout.isatty() else sys.maxsize)
    with console.capture() as captured:
        console.print(grid)
    output.write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def figure(number: int) -> str:
    """At most seven characters, to leave the rule its room at 80 columns."""
    if number < 1_000_000:
        return f"{number:,}"
    power = (len(str(number)) - 1) // 3
    return f"{number // 1000 ** (power - 1) // 100 / 10} {_UNITS[power - 1]}"


def rule_table(rows: Sequence[RuleRow], all_rows: bool) -> None:
    """Rows keep their order. Of too many for a screen, the busiest are shown."""
    headers = ("id", "packets", "bytes", "rule")
    if all_rows:
        output.lines(
            f"{id:{_ID_WIDTH}}  {packets:>12}  {size:>15}  {text}"
            for id, packets, size, text in (headers, *rows)
        )
    elif len(rows) > MAX_ROWS:
        busiest = sorted(range(len(rows)), key=lambda at: -rows[at].packets)[:MAX_ROWS]
        table(headers, [rows[at] for at in sorted(busiest)])
        output.say(f"The {MAX_ROWS} busiest of {len(rows):,} rules; --all lists every one.")
    elif rows:
        table(headers, rows)
