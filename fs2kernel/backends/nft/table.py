"""Collects the chains, sets and objects of one load, and writes them as nft text."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count

from fs2kernel.backends.nft.names import TABLE, Names
from fs2kernel.lower.ranges import Ranges


def rule(*parts: str) -> str:
    return " ".join(filter(None, parts))


def span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low}-{high}"


def chain_text(name: str, rules: Iterable[str]) -> str:
    return "\n\t\t".join([f"\tchain {name} {{", *rules]) + "\n\t}"


def block(parts: Iterable[str]) -> str:
    return "\n".join([f"table {TABLE} {{", *parts, "}"])


def _shape(elements: Sequence[str], intervals: bool) -> str:
    # With a size, the kernel takes a fixed hash table, which is its fastest.
    return "flags interval" if intervals else f"size {len(elements)}"


class Table:
    """All sets are named: the kernel takes quadratic time over anonymous ones."""

    def __init__(self, names: Names, starts: Mapping[str, tuple[int, int]]) -> None:
        self.names = names
        self.view = 0  # the one being written
        self._starts = starts
        self._objects: dict[str, str] = {}
        self._maps: list[str] = []
        self._chains: list[str] = []
        self._value_sets: dict[tuple[str, Ranges], str] = {}
        self._chain_numbers, self._set_numbers = count(), count()

    def local(self, name: str) -> str:
        return self.names.local(name, self.view)

    def chain(self, rules: Iterable[str], name: str | None = None) -> str:
        number = next(self._chain_numbers)
        name = self.local(name or str(number))
        self._chains.append(chain_text(name, rules))
        return name

    def counter(self, name: str) -> str:
        """A counter that exists already keeps its value."""
        packets, octets = self._starts.get(name, (0, 0))
        self._objects[name] = f"\tcounter {name} {{ packets {packets} bytes {octets}; }}"
        return name

    def limit(self, name: str, rate: str) -> str:
        self._objects[name] = f"\tlimit {name} {{ rate {rate}; }}"
        return name

    def map(self, key: str, value: str, elements: Sequence[str], *, intervals: bool = False) -> str:
        return self._declare("map", f"{key} : {value}", elements, _shape(elements, intervals))

    def value_set(self, key: str, values: Ranges) -> str:
        """Rules with the same list share one set."""
        if (key, values) not in self._value_sets:
            intervals = any(low != high for low, high in values)
            elements = [span(low, high) for low, high in values]
            shape = _shape(elements, intervals)
            self._value_sets[key, values] = self._declare("set", key, elements, shape)
        return self._value_sets[key, values]

    def text(self) -> str:
        return block([*self._objects.values(), *self._maps, *self._chains])

    def _declare(self, kind: str, types: str, elements: Sequence[str], shape: str) -> str:
        name = self.local(f"{kind}{next(self._set_numbers)}")
        listed = ",\n\t\t\t".join(elements)
        self._maps.append(
            f"\t{kind} {name} {{\n\t\t{types}\n\t\t{shape}\n"
            f"\t\telements = {{\n\t\t\t{listed}\n\t\t}}\n\t}}"
        )
        return f"@{name}"
