"""A sorted multiset of integers that stays quick at millions."""

from bisect import bisect_left, insort
from collections.abc import Iterator

_LONGEST_CHUNK = 2048


class SortedInts:
    def __init__(self) -> None:
        self._chunks: list[list[int]] = []  # none is empty
        self._lasts: list[int] = []

    def add(self, value: int) -> None:
        if not self._chunks:
            self._chunks, self._lasts = [[value]], [value]
            return
        index = min(bisect_left(self._lasts, value), len(self._lasts) - 1)
        chunk = self._chunks[index]
        insort(chunk, value)
        self._lasts[index] = chunk[-1]
        if len(chunk) > _LONGEST_CHUNK:
            front, back = chunk[: _LONGEST_CHUNK // 2], chunk[_LONGEST_CHUNK // 2 :]
            self._chunks[index : index + 1] = front, back
            self._lasts.insert(index, front[-1])

    def remove(self, value: int) -> None:
        """The value must be there."""
        index, offset = self._find(value)
        chunk = self._chunks[index]
        del chunk[offset]
        if chunk:
            self._lasts[index] = chunk[-1]
        else:
            del self._chunks[index], self._lasts[index]

    def count(self, start: int, stop: int) -> int:
        (first, skipped), (last, taken) = self._find(start), self._find(stop)
        return sum(map(len, self._chunks[first:last])) - skipped + taken

    def between(self, start: int, stop: int) -> Iterator[int]:
        (first, skipped), (last, taken) = self._find(start), self._find(stop)
        for index, chunk in enumerate(self._chunks[first : last + 1], first):
            yield from chunk[skipped if index == first else 0 : taken if index == last else None]

    def _find(self, value: int) -> tuple[int, int]:
        index = bisect_left(self._lasts, value)
        return index, bisect_left(self._chunks[index], value) if index < len(self._lasts) else 0
