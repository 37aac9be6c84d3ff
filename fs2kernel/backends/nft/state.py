"""What is known about one packet while it is in our chains: the bits of `meta priority`.

They are zero for a plain packet with no pending action, and are cleared before a packet leaves.
The low four bits are left alone: a VLAN device puts the 802.1p priority there.
"""

from collections.abc import Mapping
from typing import NamedTuple

from fs2kernel.backends.nft.table import Table
from fs2kernel.rules.fields import Fragment

_FIRST_BIT, _END_BIT = 4, 32
_WORD = (1 << _END_BIT) - 1
_KEY_TYPE = "type classid"


class Bits(NamedTuple):
    """A small number kept in the state. With no width, it is always zero."""

    shift: int = 0
    width: int = 0

    @property
    def mask(self) -> int:
        return ((1 << self.width) - 1) << self.shift

    @property
    def read(self) -> str:
        return f"meta priority & {self.mask:#x}"

    def equals(self, value: int) -> str:
        return f"{self.read} == {value << self.shift:#x}" if self.width else ""

    def differs(self, value: int) -> str:
        return f"{self.read} != {value << self.shift:#x}"

    def store(self, value: int) -> str:
        if not self.width:
            return ""
        kept = f"meta priority set meta priority & {_WORD ^ self.mask:#x}"
        return f"{kept} | {value << self.shift:#x}" if value else kept

    def part(self, shift: int, width: int) -> "Bits":
        return Bits(self.shift + shift, width)

    def map(self, table: Table, kind: str, values: Mapping[int, str]) -> str:
        elements = [f"{number << self.shift:#x} : {value}" for number, value in values.items()]
        return table.map(_KEY_TYPE, kind, elements)


WHOLE = Bits(_FIRST_BIT, _END_BIT - _FIRST_BIT)

# The IPv6 fragment field in three bits, of which the highest means "a later fragment".
FRAGMENT_CODES = {0: 0, int(Fragment.FIRST): 1, int(Fragment.IS): 4, Fragment.IS | Fragment.LAST: 5}
FRAGMENT_CUT_SHORT = 2


class State:
    """The bit layout for one family. Fields take only the bits that the rules need."""

    def __init__(self, transport: set[int], walks: bool) -> None:
        self._next = _FIRST_BIT
        self.walks = walks
        # For each number of transport octets that some rule needs, a bit: they are missing.
        self.missing = {octets: self.take(1) for octets in sorted(transport - {0})}
        self.any_missing = Bits(_FIRST_BIT, len(self.missing))
        # Where the transport header really is: `moves.Layout.number`.
        self.layout = self.take(6 if walks else 5 if self.missing else 0)
        self.fragment = self.take(3 if walks else 0)
        # The IPv6 next-header octet as it arrived.
        self.first_header = self.take(4 if walks else 0)

    def take(self, width: int) -> Bits:
        self._next += width
        return Bits(self._next - width, width)

    @property
    def spare(self) -> int:
        return _END_BIT - self._next

    @property
    def used(self) -> bool:
        return self._next > _FIRST_BIT

    @property
    def no_transport(self) -> str:
        return self.any_missing.store((1 << len(self.missing)) - 1)
