"""A load's table that goes on changing: it writes the commands for each difference."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fs2kernel.backends.nft.names import TABLE, Names
from fs2kernel.backends.nft.table import Table, block, chain_text
from fs2kernel.lower.ranges import Ranges

# Rules hold on to sets and objects, and sets hold on to chains.
_DELETION = (
    ("flush", "chain"),
    ("delete", "set"),
    ("delete", "chain"),
    ("delete", "counter"),
    ("delete", "limit"),
)


class Thing(NamedTuple):
    kind: str
    name: str


class LiveTable(Table):
    """Counts the users of each thing. What has none is deleted with the next change, not with
    this one: a packet may still be on its way there.
    """

    def __init__(self, names: Names, starts: Mapping[str, tuple[int, int]]) -> None:
        super().__init__(names, starts)
        self._users: Counter[Thing] = Counter()
        self._held: list[Thing] | None = None
        self._released: list[Thing] = []
        self._garbage: list[Thing] = []
        self._set_keys: dict[str, tuple[str, Ranges]] = {}
        self._switch: list[str] = []
        self._new_intervals = False

    @contextmanager
    def holding(self) -> Iterator[list[Thing]]:
        """Gives all that is used meanwhile, to `release` later. Chains with a given name stay."""
        self._held = []
        try:
            yield self._held
        finally:
            self._held = None

    def release(self, things: Iterable[Thing]) -> None:
        self._released += things

    def chain(self, rules: Iterable[str], name: str | None = None) -> str:
        made = super().chain(rules, name)
        return made if name else self._use("chain", made)

    def counter(self, name: str) -> str:
        if Thing("counter", name) not in self._users:
            super().counter(name)
        return self._use("counter", name)

    def limit(self, name: str, rate: str) -> str:
        if Thing("limit", name) not in self._users:
            super().limit(name, rate)
        return self._use("limit", name)

    def map(self, key: str, value: str, elements: Sequence[str], *, intervals: bool = False) -> str:
        return "@" + self._use("set", super().map(key, value, elements, intervals=intervals)[1:])

    def value_set(self, key: str, values: Ranges) -> str:
        name = super().value_set(key, values)[1:]
        self._set_keys[name] = key, values
        return "@" + self._use("set", name)

    def growing_map(self, key: str, elements: Sequence[str]) -> str:
        """The name of a verdict map that has no fixed size."""
        return self._use("set", self._declare("map", f"{key} : verdict", elements, "")[1:])

    def change_map(self, name: str, added: Sequence[str], deleted: Sequence[str]) -> None:
        for verb, elements in (("delete", deleted), ("add", added)):
            if elements:
                self._switch.append(f"{verb} element {TABLE} {name} {{ {', '.join(elements)} }}")

    def refill(self, chain: str, rules: Sequence[str]) -> None:
        self._switch += [f"flush chain {TABLE} {chain}", block([chain_text(chain, rules)])]

    def transactions(self) -> list[str]:
        """For all since the last call. Only the last of them changes what packets meet."""
        before = self.sweep()
        if self._objects or self._maps or self._chains:
            before.append(self.text())
        # The kernel shows the elements of an interval set only after the rules that use it.
        parts = [before, self._switch] if self._new_intervals else [before + self._switch]
        self._objects, self._maps, self._chains, self._switch = {}, [], [], []
        self._starts, self._new_intervals = {}, False
        for thing in self._released:
            self._users[thing] -= 1
            if not self._users[thing]:
                del self._users[thing]
                self._garbage.append(thing)
                if key := self._set_keys.pop(thing.name, None):
                    del self._value_sets[key]
        self._released = []
        return ["\n".join(part) for part in parts if part]

    def sweep(self) -> list[str]:
        """The commands that delete what the last change left unused."""
        garbage, self._garbage = self._garbage, []
        return [
            f"{verb} {kind} {TABLE} {thing.name}"
            for verb, kind in _DELETION
            for thing in garbage
            if thing.kind == kind
        ]

    def _declare(self, kind: str, types: str, elements: Sequence[str], shape: str) -> str:
        self._new_intervals |= "interval" in shape
        return super()._declare(kind, types, elements, shape)

    def _use(self, kind: str, name: str) -> str:
        thing = Thing(kind, name)
        self._users[thing] += 1
        if self._held is not None:
            self._held.append(thing)
        return name
