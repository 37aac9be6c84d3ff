"""What is known about one packet while it is in our chains. It is cleared before it leaves.

Inbound, the state is in `meta priority`, but for the low four bits: a VLAN device puts the
802.1p priority there. What finds no room goes to the free bits of our slice of the mark.

Outbound, the priority is the operator's queueing class, so the state is
in our slice of the mark, and only what finds no room there takes the priority's highest bits.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.lower.marks import MarkField
from fs2kernel.rules.fields import Fragment

PRIORITY, MARK = "meta priority", "meta mark"
_FIRST_BIT, _END_BIT = 4, 32
_WORD = (1 << _END_BIT) - 1
_KEY_TYPES = {PRIORITY: "type classid", MARK: "type mark"}


def write(register: str, mask: int, value: int) -> str:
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
        return write(self.register, self.mask, value << self.shift) if self.width else ""

    def among(self, table: Table, numbers: Iterable[int]) -> str:
        values = tuple((number << self.shift, number << self.shift) for number in numbers)
        return f"{self.read} {table.value_set(_KEY_TYPES[self.register], values)}"

    def part(self, shift: int, width: int) -> "Bits":
        return Bits(self.shift + shift, width, self.register)

    def map(self, table: Table, kind: str, values: Mapping[int, str]) -> str:
        elements = [f"{number << self.shift:#x} : {value}" for number, value in values.items()]
        return table.map(_KEY_TYPES[self.register], kind, elements)


def in_mark(field: MarkField) -> Bits:
    return Bits(field.shift, field.width, MARK)


def at_mask(mask: int, register: str = PRIORITY) -> Bits:
    return Bits((mask & -mask).bit_length() - 1, mask.bit_count(), register)


def _masks(fields: Iterable[Bits]) -> dict[str, int]:
    masks: dict[str, int] = {}
    for bits in fields:
        if bits.width:
            masks[bits.register] = masks.get(bits.register, 0) | bits.mask
    return masks


def clear(*fields: Bits) -> str:
    return rule(*[write(register, mask, 0) for register, mask in _masks(fields).items()])


def fill(*fields: Bits) -> str:
    return rule(*[f"{name} set {name} | {mask:#x}" for name, mask in _masks(fields).items()])


def are_clear(*fields: Bits) -> str:
    return rule(*[f"{register} & {mask:#x} == 0x0" for register, mask in _masks(fields).items()])


# The IPv6 fragment field in three bits, of which the highest means "a later fragment".
FRAGMENT_CODES = {0: 0, int(Fragment.FIRST): 1, int(Fragment.IS): 4, Fragment.IS | Fragment.LAST: 5}
FRAGMENT_CUT_SHORT = 2


class NoRoomError(Exception):
    """The state needs more bits than there are."""


class Needs(NamedTuple):
    transport: set[int]  # the numbers of transport octets that rules ask for
    walks: bool
    longest_id: int  # octets of an APN ID that rules read
    choices: int  # bits for `choices.alternatives`
    word: Sequence[Bits]  # the fields of the APN word, which have their places already


class State:
    """The bit layout for one family in one view. Fields take only the bits that the rules need.

    Actions `take` theirs, and then `complete` places those that only odd outbound packets use.
    """

    def __init__(self, needs: Needs, outbound: bool, free_mark: int) -> None:
        self.walks = walks = needs.walks
        self.outbound, self.longest_id, self.word = outbound, needs.longest_id, needs.word
        self.taken = list(needs.word)
        priority = _WORD >> _FIRST_BIT << _FIRST_BIT & ~sum(bits.mask for bits in needs.word)
        pools = [(PRIORITY, priority), (MARK, free_mark)]
        self._free = dict(pools[::-1] if outbound else pools)
        sizes = sorted(needs.transport - {0})
        self._odd_widths = (
            8 if needs.longest_id else 0,
            6 if walks else 5 if sizes else 0,
            4 if walks else 0,
            1 if needs.longest_id else 0,
        )
        # Where the walk over options stands, and whether those are the TLVs of an SRH.
        self.position = self.in_srh = Bits()
        # Where the transport header really is: `moves.Layout.number`.
        self.layout = Bits()
        # The IPv6 next-header octet as it arrived.
        self.first_header = Bits()
        if not outbound:
            self._place_odd()
            self.taken += self.odd_fields
        # For each number of transport octets that some rule needs, a bit: they are missing.
        self.any_missing = self.take(len(sizes))
        self.missing = {size: self.any_missing.part(n, 1) for n, size in enumerate(sizes)}
        self.fragment = self.take(3 if walks else 0)
        self.id_size = self.take(2 if needs.longest_id else 0)  # `matches.ID_CODES`
        self.chosen = self.take(needs.choices)
        # Outbound only: a VLAN tag has been moved aside; the `odd_fields` are in use.
        self.tag_hidden = self.take(int(self.outbound))
        self.odd = self.take(int(self.outbound and any(self._odd_widths)))

    def take(self, width: int) -> Bits:
        bits = self._place(width)
        self.taken.append(bits)
        return bits

    def complete(self) -> None:
        if self.outbound:
            self._place_odd()

    def _place_odd(self) -> None:
        placed = map(self._place, self._odd_widths)
        self.position, self.layout, self.first_header, self.in_srh = placed

    def _place(self, width: int) -> Bits:
        if not width:
            return Bits()
        for register, free in self._free.items():
            shifts = range(_END_BIT - width + 1)
            for shift in shifts if register == MARK else reversed(shifts):
                bits = Bits(shift, width, register)
                if free & bits.mask == bits.mask:
                    self._free[register] ^= bits.mask
                    return bits
        raise NoRoomError

    @property
    def odd_fields(self) -> list[Bits]:
        return [self.position, self.layout, self.first_header, self.in_srh]

    @property
    def spare(self) -> int:
        """The bits that actions can have at no cost to the operator."""
        return self._free[MARK if self.outbound else PRIORITY].bit_count()

    @property
    def of_mark(self) -> int:
        return _masks(self.taken).get(MARK, 0)

    @property
    def no_transport(self) -> str:
        return fill(self.any_missing)

    @property
    def borrowed(self) -> tuple[int, int]:
        """The bits of the priority that every packet loses, and those that odd packets do."""
        always, odd = _masks(self.taken), _masks(self.odd_fields)
        return always.get(PRIORITY, 0), odd.get(PRIORITY, 0)
