"""The index over version 2 rules, whose order is the user's and whose masks may be any.

Entries that differ in bits which all of them test go to the buckets of a hash lookup. Others
are dealt into layers that each have one pair of masks; an entry moves ahead of another only if
no packet can match both.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import groupby
from operator import and_

from fs2kernel.backends.nft import address_index
from fs2kernel.backends.nft.entries import DEEPEST, SHORT_LIST, Entry, Writer
from fs2kernel.backends.nft.field_index import index_fields
from fs2kernel.lower.form import Pattern
from fs2kernel.rules import fields

# Where each address stands in a pattern over both.
_SHIFTS = {fields.DESTINATION: 128, fields.SOURCE: 0}
_ADDRESS = (1 << 128) - 1
# Dealing takes time in proportion to the number of masks, so only so many are dealt together.
_MOST_MASKS = 64


def index(writer: Writer, entries: list[Entry], depth: int) -> list[str]:
    """For the entries of one stage, of either version."""
    rules = []
    for ordered, run in groupby(entries, lambda entry: entry.item.rule.version2 is not None):
        rules += (_by_masks if ordered else address_index.index)(writer, list(run), depth)
    return rules


def _pattern(entry: Entry) -> Pattern:
    return Pattern(
        sum(part.address << _SHIFTS[part.kind] for part in entry.prefixes),
        sum(part.mask << _SHIFTS[part.kind] for part in entry.prefixes),
    )


def _by_masks(writer: Writer, entries: list[Entry], depth: int) -> list[str]:
    if len(entries) <= SHORT_LIST or depth >= DEEPEST:
        return writer.linear(entries)
    patterns = [_pattern(entry) for entry in entries]
    if len(set(patterns)) == 1:
        return index_fields(writer, entries, depth)
    shared = reduce(and_, [pattern.mask for pattern in patterns])
    splits = []
    for field, shift in _SHIFTS.items():
        mask = shared >> shift & _ADDRESS
        buckets = defaultdict(list)
        for entry, pattern in zip(entries, patterns, strict=True):
            buckets[pattern.value >> shift & mask].append(entry)
        splits.append((field, mask, buckets))
    field, mask, buckets = max(splits, key=lambda split: len(split[2]))
    if len(buckets) > 1:
        return address_index.lookup(
            writer, field, mask, buckets, lambda some: _by_masks(writer, some, depth + 1)
        )
    layers = [layer for run in _runs(patterns) for layer in _layers(patterns, run)]
    return [
        line for layer in layers for line in _by_masks(writer, [entries[n] for n in layer], depth)
    ]


def _runs(patterns: list[Pattern]) -> Iterator[range]:
    start, masks = 0, set()
    for at, pattern in enumerate(patterns):
        masks.add(pattern.mask)
        if len(masks) > _MOST_MASKS:
            yield range(start, at)
            start, masks = at, {pattern.mask}
    yield range(start, len(patterns))


def _layers(patterns: list[Pattern], run: range) -> list[list[int]]:
    """Each joins the first layer of its mask that is not before an earlier one it overlaps."""
    layers: list[list[int]] = []
    numbers: dict[int, list[int]] = {patterns[at].mask: [] for at in run}
    # By an entry's mask, another mask, and the entry's bits under both: the last such layer.
    last: dict[tuple[int, int, int], int] = {}
    for at in run:
        value, mask = patterns[at]
        earliest = max(last.get((other, mask, value & other), 0) for other in numbers)
        own = numbers[mask]
        place = bisect_left(own, earliest)
        if place == len(own):
            own.append(len(layers))
            layers.append([])
        layers[own[place]].append(at)
        for other in numbers:
            key = mask, other, value & other
            last[key] = max(last.get(key, 0), own[place])
    return layers
