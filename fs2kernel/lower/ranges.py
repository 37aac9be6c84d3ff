"""Sets of integers as sorted, disjoint, non-adjacent, inclusive ranges."""

from collections.abc import Iterable

Ranges = tuple[tuple[int, int], ...]


def union(ranges: Iterable[tuple[int, int]]) -> Ranges:
    merged: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if low > high:
            continue
        if merged and low <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        else:
            merged.append((low, high))
    return tuple(merged)


def points(values: Iterable[int]) -> Ranges:
    return union((value, value) for value in values)


def complement(ranges: Ranges, top: int) -> Ranges:
    """The values from 0 to `top` that are not in `ranges`."""
    starts = [0, *(high + 1 for _, high in ranges)]
    ends = [*(min(low - 1, top) for low, _ in ranges), top]
    return tuple((low, high) for low, high in zip(starts, ends, strict=True) if low <= high)


def intersect(first: Ranges, second: Ranges) -> Ranges:
    common = []
    i = j = 0
    while i < len(first) and j < len(second):
        low, high = max(first[i][0], second[j][0]), min(first[i][1], second[j][1])
        if low <= high:
            common.append((low, high))
        if first[i][1] < second[j][1]:
            i += 1
        else:
            j += 1
    return tuple(common)
