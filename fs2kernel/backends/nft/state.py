"""What is known about one packet while it is in our chains. It is cleared before it leaves.

Inbound, the state is in `meta priority`, but for the low four bits: a VLAN device puts the
802.1p priority there. Outbound, the priority is the operator's queueing class, so the state is
in our slice of the mark, and only what finds no room there takes the priority's highest bits.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.lower.marks import MarkField
from fs2kernel.rules.fields import Fragment

PRIORITY, MARK = "meta priority", "meta mark"
_FIRST_BIT, _END_BIT = 4, 32
_WORD = (1 << _END_BIT) - 1
_KEY_TYPES = {PRIORITY: "type classid", MARK: "type mark"}


def _write(register: str, mask: int, value: int) -> str:
    kept = f"{register} set {register} & {_WORD ^ mask:#x}"
    return f"{kept} | {value:#x}" if value else kept


class Bits(NamedTuple):
    """A small number kept in the state. With no width, it is always zero."""

    shift: int = 0
    width: int = 0
    register: str = PRIORITY

    @property
    def mask(self) -> int:
        return ((1 << self.width) - 1) << self.shift

    @property
    def read(self) -> str:
        return f"{self.register} & {self.mask:#x}"

    def equals(self, value: int) -> str:
        return f"{self.read} == {value << self.shift:#x}" if self.width else ""

    def differs(self, value: int) -> str:
        return f"{self.read} != {value << self.shift:#x}"

    def store(self, value: int) -> str:
        return _write(self.register, self.mask, value << self.shift) if self.width else ""

    def part(self, shift: int, width: int) -> "Bits":
        return Bits(self.shift + shift, width, self.register)

    def map(self, table: Table, kind: str, values: Mapping[int, str]) -> str:
        elements = [f"{number << self.shift:#x} : {value}" for number, value in values.items()]
        return table.map(_KEY_TYPES[self.register], kind, elements)


def in_mark(field: MarkField) -> Bits:
    return Bits(field.shift, field.width, MARK)


def _masks(fields: Iterable[Bits]) -> dict[str, int]:
    masks: dict[str, int] = {}
    for bits in fields:
        if bits.width:
            masks[bits.register] = masks.get(bits.register, 0) | bits.mask
    return masks


def clear(*fields: Bits) -> str:
    return rule(*[_write(register, mask, 0) for register, mask in _masks(fields).items()])


def fill(*fields: Bits) -> str:
    return rule(*[f"{name} set {name} | {mask:#x}" for name, mask in _masks(fields).items()])


def are_clear(*fields: Bits) -> str:
    return rule(*[f"{register} & {mask:#x} == 0x0" for register, mask in _masks(fields).items()])


# The IPv6 fragment field in three bits, of which the highest means "a later fragment".
FRAGMENT_CODES = {0: 0, int(Fragment.FIRST): 1, int(Fragment.IS): 4, Fragment.IS | Fragment.LAST: 5}
FRAGMENT_CUT_SHORT = 2


class State:
    """The bit layout for one family in one view. Fields take only the bits that the rules need.

    Actions `take` theirs, and then `complete` places those that only odd packets use.
    """

    def __init__(self, transport: set[int], walks: bool, mark_mask: int | None) -> None:
        """`mark_mask` is given for an outbound view."""
        self.walks = walks
        self.outbound = mark_mask is not None
        self._mark_end = (mark_mask or 0).bit_length()
        self._mark_next = self._mark_end - (mark_mask or 0).bit_count()
        self._priority_end = _END_BIT
        self.taken: list[Bits] = []
        sizes = sorted(transport - {0})
        self._odd_widths = (6, 4) if walks else (5 if sizes else 0, 0)
        # For each number of transport octets that some rule needs, a bit: they are missing.
        self.any_missing = self.take(len(sizes))
        self.missing = {size: self.any_missing.part(n, 1) for n, size in enumerate(sizes)}
        self.fragment = self.take(3 if walks else 0)
        # Outbound only: a VLAN tag has been moved aside; `layout` and `first_header` are in use.
        self.tag_hidden = self.take(int(self.outbound))
        self.odd = self.take(int(self.outbound and any(self._odd_widths)))
        # Where the transport header really is: `moves.Layout.number`.
        self.layout = Bits()
        # The IPv6 next-header octet as it arrived.
        self.first_header = Bits()

    def take(self, width: int) -> Bits:
        bits = self._place(width)
        self.taken.append(bits)
        return bits

    def complete(self) -> None:
        place = self._place if self.outbound else self.take
        self.layout, self.first_header = map(place, self._odd_widths)

    def _place(self, width: int) -> Bits:
        if width <= self._mark_end - self._mark_next:
            self._mark_next += width
            return Bits(self._mark_next - width, width, MARK)
        self._priority_end -= width
        assert self._priority_end >= _FIRST_BIT, "deferred actions always fit"
        return Bits(self._priority_end, width)

    @property
    def spare(self) -> int:
        """The bits that actions can have at no cost to the operator."""
        if self.outbound:
            return self._mark_end - self._mark_next
        return self._priority_end - _FIRST_BIT - sum(self._odd_widths)

    @property
    def no_transport(self) -> str:
        return fill(self.any_missing)

    @property
    def borrowed(self) -> tuple[int, int]:
        """The bits of the priority that every packet loses, and those that odd packets do."""
        always, odd = _masks(self.taken), _masks([self.layout, self.first_header])
        return always.get(PRIORITY, 0), odd.get(PRIORITY, 0)
