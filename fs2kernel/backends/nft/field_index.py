"""The index over rules that their addresses do not tell apart.

Where one field splits a list well, a verdict map on it leads to the entries for each value,
and an entry with a range may stand in a few of those lists. Otherwise the list is cut into
consecutive parts, each behind a test of the bounds that hold all its entries. Precedence
sorts rules by their values, so those bounds are narrow. Neither changes the order.
"""

from bisect import bisect_left
from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

from fs2kernel.backends.nft.entries import DEEPEST, SHORT_LIST, Entry, Writer
from fs2kernel.backends.nft.matches import Key, Tests, outside, transport_key
from fs2kernel.backends.nft.table import rule, span
from fs2kernel.lower.ranges import Ranges
from fs2kernel.rules import fields

# In how many lists an entry may stand, on average, over all levels of the index.
_MOST_COPIES = 4.0
_MOST_PARTS = 16
# Ranges this narrow, on average, are spelled out: a hash is faster than an interval tree.
_NARROW = 4


class _Split(NamedTuple):
    key: Key
    lists: dict[tuple[int, ...], list[tuple[int, int]]]  # entries' positions, and their values

    @property
    def longest(self) -> int:
        return max(map(len, self.lists))


def index_fields(
    writer: Writer,
    entries: list[Entry],
    depth: int,
    copies: float = _MOST_COPIES,
    tested: frozenset[str] = frozenset(),
) -> list[str]:
    if len(entries) <= SHORT_LIST or depth >= DEEPEST:
        return writer.linear(entries)
    splits = filter(None, [_split(entries, key, copies) for key in _shared_keys(entries)])
    best = min(splits, key=lambda split: split.longest, default=None)
    if best and best.longest <= len(entries) // 2:
        return [_lookup(writer, entries, best, depth, copies)]
    parts = _parts(entries)
    return [line for part in parts for line in _bounded(writer, part, depth, copies, tested)]


def _shared_keys(entries: list[Entry]) -> list[Key]:
    return [key for key in entries[0].tests if all(key in entry.tests for entry in entries)]


def _split(entries: list[Entry], key: Key, copies: float) -> _Split | None:
    spans = [(n, *values) for n, entry in enumerate(entries) for values in entry.tests[key]]
    edges = sorted({edge for _, low, high in spans for edge in (low, high + 1)})
    covered = [
        (n, range(bisect_left(edges, low), bisect_left(edges, high + 1))) for n, low, high in spans
    ]
    if sum(len(cells) for _, cells in covered) > copies * len(spans):
        return None
    members = defaultdict(list)
    for position, cells in covered:
        for cell in cells:
            members[cell].append(position)
    lists = defaultdict(list)
    for cell in sorted(members):
        lists[tuple(members[cell])].append((edges[cell], edges[cell + 1] - 1))
    return _Split(key, lists) if sum(map(len, lists)) <= copies * len(entries) else None


def _lookup(writer: Writer, entries: list[Entry], split: _Split, depth: int, copies: float) -> str:
    key, lists = split
    rest = [entry.without([key]) for entry in entries]
    copies_left = max(1, copies * len(entries) / sum(map(len, lists)))
    targets = []
    for positions, values in lists.items():
        rules = index_fields(writer, [rest[n] for n in positions], depth + 1, copies_left)
        chain = writer.table.chain(rules)
        targets += [(low, high, chain) for low, high in values]
    intervals = sum(high - low + 1 for low, high, _ in targets) > _NARROW * len(targets)
    if not intervals:
        targets = [(n, n, chain) for low, high, chain in targets for n in range(low, high + 1)]
    elements = [f"{span(low, high)} : jump {chain}" for low, high, chain in targets]
    return f"{key.read} vmap {writer.table.map(key.type, 'verdict', elements, intervals=intervals)}"


def _parts(entries: list[Entry]) -> list[list[Entry]]:
    """Cut where the first component that differs changes, or else its type, or else evenly."""
    first, last = entries[0].item.rule.components, entries[-1].item.rule.components
    at = next((n for n, part in enumerate(first) if last[n : n + 1] != (part,)), len(first))

    def component(entry: Entry) -> bytes:
        return b"".join([part.rank for part in entry.item.rule.components[at : at + 1]])

    for label in (component, lambda entry: component(entry)[:1]):
        parts = [list(run) for _, run in groupby(entries, label)]
        if 1 < len(parts) <= min(_MOST_PARTS, len(entries) // 2):
            return parts
    size = max(SHORT_LIST, -(-len(entries) // _MOST_PARTS))
    return [entries[start : start + size] for start in range(0, len(entries), size)]


def _bounded(
    writer: Writer, part: list[Entry], depth: int, copies: float, tested: frozenset[str]
) -> list[str]:
    if len(part) <= 2:
        return writer.linear(part)
    bounds: Tests = {}
    settled = []
    for key in _shared_keys(part):
        values = [entry.tests[key] for entry in part]
        if len(set(values)) == 1:
            settled.append(key)
            bounds[key] = values[0]
        elif (hull := _hull(values)) != ((0, key.mask),):
            bounds[key] = hull
    part = [entry.without(settled) for entry in part]
    tests = [test for test in writer.tests(bounds) if test not in tested]
    ports = _port_bounds(writer, part)
    if not tests and tested.issuperset(ports):
        return index_fields(writer, part, depth, copies, tested)
    rules = index_fields(writer, part, depth + 1, copies, tested.union(tests, ports))
    chain = writer.table.chain(rules)
    return [rule(*tests, either, f"jump {chain}") for either in ports or [""]]


def _port_bounds(writer: Writer, part: list[Entry]) -> list[str]:
    """For `port` rules, where either port may match: two tests, of which at most one holds."""
    source = transport_key(writer.family, fields.SOURCE_PORT)
    destination = transport_key(writer.family, fields.DESTINATION_PORT)
    narrower: dict[Key, list[Ranges]] = {source: [], destination: []}
    for entry in part:
        tests = entry.tests
        either = any(component.kind is fields.PORT for component in entry.item.rule.components)
        keys = [key for key in narrower if key in tests]
        if not either or not keys:
            return []
        key = min(keys, key=lambda key: tests[key][-1][1] - tests[key][0][0])
        narrower[key].append(tests[key])
    if not all(narrower.values()):
        return []
    first, second = (_hull(values)[0] for values in narrower.values())
    by_destination = f"{destination.read} == {span(*second)}"
    return [f"{source.read} == {span(*first)}", rule(by_destination, outside(source, *first))]


def _hull(values: list[Ranges]) -> Ranges:
    return ((min(each[0][0] for each in values), max(each[-1][1] for each in values)),)
