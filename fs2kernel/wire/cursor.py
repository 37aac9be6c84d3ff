"""Reading octets in order, with every read checked against the end."""

from fs2kernel.errors import RuleError


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._position

    def take(self, count: int, what: str) -> bytes:
        start, end = self._position, self._position + count
        if end > len(self._data):
            raise RuleError(f"{what} is cut short: {self.left} of {count} octets are there")
        self._position = end
        return self._data[start:end]

    def peek(self, most: int) -> bytes:
        return self._data[self._position : self._position + most]

    def number(self, count: int, what: str) -> int:
        return int.from_bytes(self.take(count, what))

    def rest(self) -> bytes:
        return self.take(self.left, "the rest")
