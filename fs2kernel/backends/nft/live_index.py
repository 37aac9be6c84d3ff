"""An index that changes rule by rule: a tree over prefixes, with short lists at its leaves.

A node is a chain. It starts as one list, which the ordinary index compiles anew at each change.
When that grows long it is split into sections, in the order of precedence: layers, which look
up a masked address as in `address_index`, and lists of the rules that no address tells apart.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fs2kernel.backends.nft.live_table import LiveTable, Thing
from fs2kernel.backends.nft.matches import address_key
from fs2kernel.lower.form import LoweredRule
from fs2kernel.rules.components import Prefix

_LONGEST_LIST = 48
# Prefix lengths are rounded down to this, so that a packet meets few layers.
_STRIDE = 8

# The nft rules for a list in precedence order, at a depth of jumps.
Compile = Callable[[Sequence[LoweredRule], int], list[str]]
_Order = tuple[int, ...]
_FIRST, _LAST = (0,), (3,)


class _Known(NamedTuple):
    """What the path to a node has settled: these bits of one prefix, and all of those before."""

    prefix: int = 0
    mask: int = 0


class _List:
    def __init__(self) -> None:
        self.rules: dict[str, LoweredRule] = {}
        self.held: list[Thing] = []
        self._lines: list[str] | None = None

    def __bool__(self) -> bool:
        return bool(self.rules)

    def change(self, item: LoweredRule, present: bool) -> None:
        self._lines = None
        if present:
            self.rules[item.id] = item
        else:
            del self.rules[item.id]

    def write(self, table: LiveTable, compile_list: Compile, depth: int) -> list[str]:
        if self._lines is None:
            table.release(self.held)
            ordered = sorted(self.rules.values(), key=lambda item: item.rule.rank)
            with table.holding() as self.held:
                self._lines = compile_list(ordered, depth)
        return self._lines


class _Layer:
    def __init__(self, prefix: Prefix, known: _Known) -> None:
        self._known = known
        self._key, self._shift = address_key(prefix.family, prefix.kind, known.mask)
        self._nodes: dict[int, Node] = {}
        self._changed: dict[int, Node] = {}
        self._map = ""

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def change(self, item: LoweredRule, present: bool) -> None:
        at = (_prefixes(item)[self._known.prefix].address & self._known.mask) >> self._shift
        if at not in self._nodes:
            self._nodes[at] = Node(self._known)
        self._changed[at] = self._nodes[at]
        self._nodes[at].change(item, present)

    def write(self, table: LiveTable, compile_list: Compile, depth: int) -> list[str]:
        added, deleted = [], []
        for at, node in self._changed.items():
            lines = node.lines(table, compile_list, depth + 1)
            if not node:
                del self._nodes[at]
                if node.chain:
                    deleted.append(f"{at:#x}")
                    table.release([Thing("chain", node.chain)])
            elif node.chain:
                node.refill(table, lines)
            else:
                added.append(f"{at:#x} : jump {node.create(table, lines)}")
        self._changed = {}
        if not self._nodes:
            table.release([Thing("set", self._map)] if self._map else [])
            return []
        if self._map:
            table.change_map(self._map, added, deleted)
        else:
            self._map = table.growing_map(self._key.type, added)
        return [f"{self._key.read} vmap @{self._map}"]


class Node:
    def __init__(self, known: _Known | None = None) -> None:
        self.chain = ""
        self._known = known or _Known()
        self._whole: _List | None = _List()  # until it is split
        self._sections: dict[_Order, _List | _Layer] = {}
        self._written: list[str] = []

    def __bool__(self) -> bool:
        """Whether it has rules, as of the last call of `lines`."""
        return bool(self._whole or self._sections)

    def change(self, item: LoweredRule, present: bool) -> None:
        (self._section(item) if self._whole is None else self._whole).change(item, present)

    def lines(self, table: LiveTable, compile_list: Compile, depth: int) -> list[str]:
        """The rules of its chain. All that lies under them is brought up to date."""
        if (whole := self._whole) is not None:
            if len(whole.rules) <= _LONGEST_LIST:
                return whole.write(table, compile_list, depth)
            table.release(whole.held)
            self._whole = None
            for item in whole.rules.values():
                self.change(item, True)
        lines = []
        for order in sorted(self._sections):
            lines += self._sections[order].write(table, compile_list, depth)
            if not self._sections[order]:
                del self._sections[order]
        return lines

    def create(self, table: LiveTable, lines: list[str]) -> str:
        self.chain, self._written = table.chain(lines), lines
        return self.chain

    def refill(self, table: LiveTable, lines: list[str]) -> None:
        if lines != self._written:
            table.refill(self.chain, lines)
            self._written = lines

    def _section(self, item: LoweredRule) -> _List | _Layer:
        order, known = _place(item, self._known)
        if order not in self._sections:
            layer = _Layer(_prefixes(item)[known.prefix], known) if known.mask else None
            self._sections[order] = _List() if layer is None else layer
        return self._sections[order]


def _prefixes(item: LoweredRule) -> list[Prefix]:
    return [part for part in item.rule.components[:2] if isinstance(part, Prefix)]


def _place(item: LoweredRule, known: _Known) -> tuple[_Order, _Known]:
    """Where its section stands in a node, and what that looks up: nothing, if it is a list."""
    if item.rule.version2:
        return _FIRST, _Known()
    prefixes, at = _prefixes(item), known.prefix
    if known.mask:
        if prefixes[at].mask != known.mask:
            return (1, -prefixes[at].length), _Known(at, prefixes[at].mask)
        at += 1
    if at == len(prefixes):
        return _LAST, _Known()
    prefix = prefixes[at]
    length = prefix.length // _STRIDE * _STRIDE
    ignored = prefix.family.address_bits - length
    order = 2, prefix.kind.code, prefix.offset, -length
    return order, _Known(at, prefix.mask >> ignored << ignored)
