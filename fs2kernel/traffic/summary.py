"""A packet in one line, as the rules see it. The line reads back as a description."""

from ipaddress import IPv4Address, IPv6Address

from fs2kernel.formats import names
from fs2kernel.formats.text_writer import apn_id_text
from fs2kernel.rules import fields
from fs2kernel.rules.apn import ApnId
from fs2kernel.rules.fields import Family, Field
from fs2kernel.rules.packet import Packet

_PROTOCOL_NAMES = {number: name for name, number in names.PROTOCOLS.items()}


def summarise(packet: Packet | None) -> str:
    if packet is None:
        return "not an IP packet"
    values = packet.values
    protocol = values.get(fields.PROTOCOL)
    words = [
        "ipv6" if protocol is None else _PROTOCOL_NAMES.get(protocol, f"protocol {protocol}"),
        _endpoint(packet, fields.SOURCE, fields.SOURCE_PORT),
        ">",
        _endpoint(packet, fields.DESTINATION, fields.DESTINATION_PORT),
    ]
    if (flags := values.get(fields.TCP_FLAGS)) is not None:
        words.append(f"flags {_bits(flags, names.TCP_FLAG_LETTERS, '')}")
    icmp = [field for field in (fields.ICMP_TYPE, fields.ICMP_CODE) if field in values]
    marks = [field for field in (fields.DSCP, fields.FLOW_LABEL) if values.get(field)]
    words += [f"{field.name} {values[field]}" for field in icmp + marks]
    if fragment := values.get(fields.FRAGMENT):
        words.append(f"fragment {_bits(fragment, names.FRAGMENT_BITS, '+')}")
    if packet.apn:
        words.append(f"{fields.APN_ID.name} {placed_apn_id_text(packet.apn)}")
    words.append(f"length {values[fields.PACKET_LENGTH]}")
    return " ".join(words)


def placed_apn_id_text(apn: ApnId) -> str:
    return f"{apn_id_text(apn.value, apn.size)} in {names.APN_HEADER_NAMES[apn.header]}"


def _endpoint(packet: Packet, address_field: Field, port_field: Field) -> str:
    ipv6 = packet.family is Family.IPV6
    address = (IPv6Address if ipv6 else IPv4Address)(packet.values[address_field])
    if (port := packet.values.get(port_field)) is None:
        return str(address)
    return f"[{address}]:{port}" if ipv6 else f"{address}:{port}"


def _bits(value: int, table: dict[str, int], joiner: str) -> str:
    if not value or value & ~sum(table.values()):
        return hex(value)
    return joiner.join(name for name, bit in table.items() if value & bit)
