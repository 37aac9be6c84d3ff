"""The names that rule text gives to numbers. They are GoBGP's wherever GoBGP has one."""

from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.components import Bits, Compare
from fs2kernel.rules.fields import DRAFT_FIELDS, FIELDS, Family, Fragment

FAMILIES = {family.label: family for family in Family}
COMPONENTS = {kind.name: kind for kind in (*FIELDS, *DRAFT_FIELDS)}
APN_HEADERS = {
    "hop-by-hop": ApnHeader.HOP_BY_HOP,
    "destination-options": ApnHeader.DESTINATION_OPTIONS,
    "srh": ApnHeader.SRH,
}
APN_HEADER_NAMES = {header: name for name, header in APN_HEADERS.items()}

PROTOCOLS = {
    "icmp": 1,
    "igmp": 2,
    "tcp": 6,
    "egp": 8,
    "igp": 9,
    "udp": 17,
    "rsvp": 46,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "icmpv6": 58,
    "ospf": 89,
    "pim": 103,
    "sctp": 132,
}
# Read but never printed. GoBGP's "ipip" is not the protocol that Linux calls so.
PROTOCOL_ALIASES = {"unknown": 0, "ipip": 94, "ipv6-icmp": 58}

TCP_FLAG_NAMES = {
    "fin": 0x01,
    "syn": 0x02,
    "rst": 0x04,
    "psh": 0x08,
    "ack": 0x10,
    "urg": 0x20,
    "ece": 0x40,
    "cwr": 0x80,
}
TCP_FLAG_LETTERS = {name[0].upper(): bit for name, bit in TCP_FLAG_NAMES.items()}

FRAGMENT_BITS = {
    "dont-fragment": int(Fragment.DONT),
    "is-fragment": int(Fragment.IS),
    "first-fragment": int(Fragment.FIRST),
    "last-fragment": int(Fragment.LAST),
}

COMPARE_SIGNS = {
    Compare.EQ: "==",
    Compare.GT: ">",
    Compare.GE: ">=",
    Compare.LT: "<",
    Compare.LE: "<=",
    Compare.NE: "!=",
}
CONSTANTS = {Compare.TRUE: "true", Compare.FALSE: "false"}
BITS_SIGNS = {Bits.ANY: "", Bits.ALL: "=", Bits.NONE: "!", Bits.NOT_ALL: "!="}

# An interface set's (inbound, outbound).
DIRECTIONS = {"in": (True, False), "out": (False, True), "both": (True, True)}
