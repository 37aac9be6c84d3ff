"""Each packet field, described once. Codec, text, evaluator and back ends read this table."""

from dataclasses import dataclass
from enum import Enum, IntEnum, IntFlag, auto

ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58


class Family(IntEnum):
    """The value is the AFI."""

    IPV4 = 1
    IPV6 = 2

    @property
    def label(self) -> str:
        return "ipv4" if self is Family.IPV4 else "ipv6"

    @property
    def version(self) -> int:
        return 4 if self is Family.IPV4 else 6

    @property
    def address_bits(self) -> int:
        return 32 if self is Family.IPV4 else 128


class Syntax(Enum):
    PREFIX = auto()
    NUMERIC = auto()
    BITMASK = auto()
    ADDRESS_BITS = auto()
    APN = auto()


class Carrier(Enum):
    """The transport protocols whose header holds a field."""

    PORTS = auto()
    ICMP = auto()
    TCP = auto()

    def protocols(self, family: Family) -> tuple[int, ...]:
        if self is Carrier.ICMP:
            return (ICMP,) if family is Family.IPV4 else (ICMPV6,)
        return (TCP,) if self is Carrier.TCP else (TCP, UDP)


class Fragment(IntFlag):
    """The bits of the fragment field (RFC 8955 §4.2.2.12)."""

    DONT = 0x01
    IS = 0x02
    FIRST = 0x04
    LAST = 0x08


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Field:
    code: int  # the order of components; up to 13, also the version 1 type
    name: str  # the keyword in rule text
    syntax: Syntax
    bits: int = 0  # the width of the value in a packet; an address has its family's
    sizes: tuple[int, ...] = (1, 2, 4, 8)  # legal value sizes on the wire
    families: tuple[Family, ...] = (Family.IPV4, Family.IPV6)
    carrier: Carrier | None = None
    start: int = 0  # the field's first octet in the transport header
    end: int = 0  # how many octets of the transport header must be there

    @property
    def symbol(self) -> str:
        """The name as generated code spells it."""
        return self.name.upper().replace("-", "_")

    def __repr__(self) -> str:
        return f"<{self.name}>"


DESTINATION = Field(1, "destination", Syntax.PREFIX)
SOURCE = Field(2, "source", Syntax.PREFIX)
PROTOCOL = Field(3, "protocol", Syntax.NUMERIC, 8)
# Not a field of its own: it stands for the source port or the destination port.
PORT = Field(4, "port", Syntax.NUMERIC, 16)
DESTINATION_PORT = Field(
    5, "destination-port", Syntax.NUMERIC, 16, carrier=Carrier.PORTS, start=2, end=4
)
SOURCE_PORT = Field(6, "source-port", Syntax.NUMERIC, 16, carrier=Carrier.PORTS, end=2)
ICMP_TYPE = Field(7, "icmp-type", Syntax.NUMERIC, 8, carrier=Carrier.ICMP, end=1)
ICMP_CODE = Field(8, "icmp-code", Syntax.NUMERIC, 8, carrier=Carrier.ICMP, start=1, end=2)
TCP_FLAGS = Field(
    9, "tcp-flags", Syntax.BITMASK, 12, sizes=(1, 2), carrier=Carrier.TCP, start=12, end=14
)
# 17 bits, because an IPv6 packet is its payload length plus 40.
PACKET_LENGTH = Field(10, "packet-length", Syntax.NUMERIC, 17)
DSCP = Field(11, "dscp", Syntax.NUMERIC, 6, sizes=(1,))
FRAGMENT = Field(12, "fragment", Syntax.BITMASK, 4, sizes=(1,))
FLOW_LABEL = Field(13, "label", Syntax.NUMERIC, 20, families=(Family.IPV6,))
# Their types on the wire are in `codepoints`.
DESTINATION_BITS = Field(14, "destination-bits", Syntax.ADDRESS_BITS)
SOURCE_BITS = Field(15, "source-bits", Syntax.ADDRESS_BITS)
APN_ID = Field(16, "apn-id", Syntax.APN, 128, sizes=(4, 8, 16), families=(Family.IPV6,))
# No component names this one: the octets of a packet's APN ID.
APN_SIZE = Field(17, "apn-size", Syntax.NUMERIC, 5, families=(Family.IPV6,))

ADDRESS_OF = {DESTINATION_BITS: DESTINATION, SOURCE_BITS: SOURCE}
DRAFT_FIELDS = (DESTINATION_BITS, SOURCE_BITS, APN_ID)

# Those of RFC 8955 and 8956.
FIELDS = (
    DESTINATION,
    SOURCE,
    PROTOCOL,
    PORT,
    DESTINATION_PORT,
    SOURCE_PORT,
    ICMP_TYPE,
    ICMP_CODE,
    TCP_FLAGS,
    PACKET_LENGTH,
    DSCP,
    FRAGMENT,
    FLOW_LABEL,
)
FIELD_BY_CODE = {field.code: field for field in FIELDS}

TRANSPORT_FIELDS = tuple(field for field in FIELDS if field.carrier)
# In IPv6 these can only be read by walking the extension headers.
BEHIND_HEADER_CHAIN = frozenset({PROTOCOL, PORT, FRAGMENT, APN_ID, *TRANSPORT_FIELDS})
