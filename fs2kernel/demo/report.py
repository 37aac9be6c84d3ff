"""What a demo measured."""

from collections.abc import Sequence
from typing import NamedTuple

from fs2kernel.errors import KernelError
from fs2kernel.kernel.reports import Applied, DeviceStatus


class Row(NamedTuple):
    cells: tuple[str | int, ...]  # the first names the row
    as_intended: bool


class Table(NamedTuple):
    caption: str
    headers: tuple[str, ...]
    rows: Sequence[Row]


class Report(NamedTuple):
    applied: Applied
    tables: Sequence[Table]
    status: DeviceStatus

    def verify(self) -> None:
        rows = (row for table in self.tables for row in table.rows)
        if wrong := dict.fromkeys(str(row.cells[0]) for row in rows if not row.as_intended):
            raise KernelError(f"traffic did not arrive as the rules intend: {', '.join(wrong)}")
