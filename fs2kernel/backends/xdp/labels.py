"""Precedence labels that leave gaps, so that an insert renumbers almost nothing."""

from collections.abc import Callable

from sortedcontainers import SortedList

from fs2kernel.backends.xdp.hits import LAST_LABEL


class Labels:
    """Keys sort in the order of evaluation. `moved` hears of each key whose label changes, in an
    order that keeps all labels sorted after every step."""

    def __init__(self, labels: dict[bytes, int], moved: Callable[[bytes, int], None]) -> None:
        self._labels, self._moved = labels, moved
        self._keys = SortedList(labels)
        self._newest = 0

    def __getitem__(self, key: bytes) -> int:
        return self._labels[key]

    def add(self, key: bytes) -> int:
        if key in self._labels:
            return self._labels[key]
        low, high = self._around(key)
        if high - low < 2:
            self._spread_around(self._keys.bisect_left(key))
            low, high = self._around(key)
        # Feeds come in runs. Halving would use up a gap within a few rules of one.
        step = max(1, (high - low) >> 8)
        label = {low: low + step, high: high - step}.get(self._newest, (low + high) // 2)
        self._keys.add(key)
        self._labels[key] = self._newest = label
        return label

    def remove(self, key: bytes) -> None:
        self._keys.remove(key)
        del self._labels[key]

    def _around(self, key: bytes) -> tuple[int, int]:
        before = next(self._keys.irange(maximum=key, reverse=True), b"")
        after = next(self._keys.irange(minimum=key), b"")
        return self._labels.get(before, 0), self._labels.get(after, LAST_LABEL)

    def _at(self, position: int) -> int:
        if position < 0:
            return 0
        return self._labels[self._keys[position]] if position < len(self._keys) else LAST_LABEL

    def _spread_around(self, position: int) -> None:
        """A wider window must be sparser, which keeps the work for each insert logarithmic."""
        reach = 2
        while True:
            start, end = max(0, position - reach), min(len(self._keys), position + reach)
            low = self._at(start - 1)
            gap = (self._at(end) - low) // (end - start + 1)
            if gap >= 2 * (end - start) ** 0.7 or end - start == len(self._keys):
                break
            reach *= 2
        wanted = [(key, low + gap * n) for n, key in enumerate(self._keys[start:end], 1)]
        falling = [(key, label) for key, label in wanted if label < self._labels[key]]
        rising = [(key, label) for key, label in reversed(wanted) if label > self._labels[key]]
        for key, label in falling + rising:
            self._labels[key] = label
            self._moved(key, label)
