"""Our slice of the packet mark. It carries a route's number above a policer's; 0 is none."""

from collections.abc import Hashable, Mapping, Set
from typing import Generic, NamedTuple, TypeVar

from fs2kernel.errors import UsageError

T = TypeVar("T", bound=Hashable)

_MOST_ROUTE_BITS = 6
_FEWEST_BITS = 4


class MarkField(NamedTuple):
    shift: int
    width: int

    @property
    def largest(self) -> int:
        return (1 << self.width) - 1

    @property
    def mask(self) -> int:
        return self.largest << self.shift

    def holding(self, number: int) -> int:
        return number << self.shift


class MarkSlice(NamedTuple):
    route: MarkField
    policer: MarkField


def mark_slice(mask: int) -> MarkSlice:
    width = mask.bit_count()
    shift = mask.bit_length() - width
    if not 0 < mask < 1 << 32 or width < _FEWEST_BITS or mask != MarkField(shift, width).mask:
        raise UsageError(
            f"the mark mask {mask:#x} is not {_FEWEST_BITS} to 32 adjacent bits",
            "use one such as 0xffff0000",
        )
    policer_bits = width - min(_MOST_ROUTE_BITS, width // 2)
    route = MarkField(shift + policer_bits, width - policer_bits)
    return MarkSlice(route, MarkField(shift, policer_bits))


class Numbering(Generic[T]):
    """Gives each thing the number that it has in the kernel, or one that nothing there has."""

    def __init__(self, largest: int, in_force: Mapping[int, T], taken: Set[int] = frozenset()):
        self._known = {thing: number for number, thing in in_force.items()}
        self._free = (n for n in range(1, largest + 1) if n not in in_force and n not in taken)
        self.used: dict[int, T] = {}

    def number(self, thing: T) -> int | None:
        """None when the numbers have run out."""
        number = self._known.get(thing) or next(self._free, None)
        if number is not None:
            self._known[thing], self.used[number] = number, thing
        return number
