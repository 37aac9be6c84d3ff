"""What a rule does, and where it applies: the meaning of its communities."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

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
