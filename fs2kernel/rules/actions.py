"""What a rule does, and where it applies: the meaning of its communities."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

Address = IPv4Address | IPv6Address


@dataclass(frozen=True, slots=True)
class RouteTarget:
    """The name of a VRF. An address here is part of the name, not a next hop."""

    administrator: int | Address
    number: int
    wide: bool = False  # the four-octet AS form; always set for an AS above 65535

    def __str__(self) -> str:
        if isinstance(self.administrator, IPv6Address):
            return f"[{self.administrator}]:{self.number}"
        small = isinstance(self.administrator, int) and self.administrator <= 0xFFFF
        return f"{self.administrator}{'L' if self.wide and small else ''}:{self.number}"


@dataclass(frozen=True, slots=True)
class NextHop:
    """Redirect to IP. With `copy`, the original goes on its way."""

    address: Address
    copy: bool = False


@dataclass(frozen=True, slots=True)
class Indirection:
    """Redirect to an indirection-id. Type 0 is a key into a local table."""

    key: int
    id_type: int = 0
    copy: bool = False


class ApnHeader(IntEnum):
    """The extension header that carries an ID, by its protocol number."""

    HOP_BY_HOP = 0
    SRH = 43
    DESTINATION_OPTIONS = 60


class ApnKind(Enum):
    MARK = auto()  # the value
    PARTIAL_MARK = auto()  # the value's bits in the mask; other rules may supply the rest
    INHERIT = auto()  # the packet's bits in the mask
    STITCH = auto()  # the packet's bits in the mask, and the value's outside it


@dataclass(frozen=True, slots=True)
class ApnAction:
    kind: ApnKind
    size: int  # octets
    value: int = 0  # 0 for INHERIT
    mask: int = 0  # 0 for MARK
    header: ApnHeader = ApnHeader.DESTINATION_OPTIONS

    @property
    def decided(self) -> int:
        """The bits of the new ID that this action settles."""
        return self.mask if self.kind is ApnKind.PARTIAL_MARK else (1 << 128) - 1

    @property
    def inherited(self) -> int:
        """Of those, the ones that come from the packet's ID."""
        return self.mask if self.kind in (ApnKind.INHERIT, ApnKind.STITCH) else 0

    @property
    def supplied(self) -> int:
        """The value of the others."""
        return self.value & self.decided & ~self.inherited


class Group(NamedTuple):
    """The APN draft's Grouping Identifier."""

    number: int = 0
    sub_group: int = 0

    @property
    def turn(self) -> tuple[bool, int, int]:
        """Groups run in ascending order, but group 0 last."""
        return self.number == 0, self.number, self.sub_group


NO_GROUP = Group()
GUARD_GROUP = Group(-1)  # runs before every group that a rule can name


@dataclass(frozen=True, slots=True, kw_only=True)
class Actions:
    """At most one action of each kind; with none, the rule accepts.

    Rates are per second and are float32 values, as on the wire. Zero discards, and infinity
    is no limit.
    """

    byte_rate: float | None = None
    packet_rate: float | None = None
    dscp: int | None = None
    sample: bool = False
    continues: bool = False  # the T bit: go on to later rules
    redirect_vrf: RouteTarget | None = None
    redirect_ip: NextHop | None = None
    redirect_id: Indirection | None = None
    apn: ApnAction | None = None
    group: Group = NO_GROUP

    @property
    def discards(self) -> bool:
        return self.byte_rate == 0 or self.packet_rate == 0

    @property
    def redirects(self) -> bool:
        return bool(self.redirect_vrf or self.redirect_ip or self.redirect_id)


@dataclass(frozen=True, slots=True, order=True)
class InterfaceSet:
    group: int
    inbound: bool = True
    outbound: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Scope:
    """Which interfaces a rule is for; with nothing set, all of them, inbound."""

    interface_sets: tuple[InterfaceSet, ...] = ()  # sorted, ORed
    route_targets: tuple[RouteTarget, ...] = ()  # VPN rules only; sorted by their text


ACCEPT = Actions()
DISCARD = Actions(byte_rate=0.0)
EVERYWHERE = Scope()
