"""Frames on the boundaries of a rule, in every shape that could hide a field or fake one."""

from typing import NamedTuple

from bench import frames as build
from fs2kernel.rules import fields
from fs2kernel.rules.apn import ID_SIZES
from fs2kernel.rules.components import AddressBits, ApnMatch, Prefix
from fs2kernel.rules.evaluator import list_holds
from fs2kernel.rules.fields import Carrier, Family, Fragment, Syntax
from fs2kernel.rules.packet import EXTENSION_HEADERS, FRAGMENT_HEADER, MAX_CHAIN
from tests.support.random_options import OptionMaker
from tests.support.random_rules import COMMON_VALUES

# Shapes that rules can match, and shapes that have no fields.
IP_SHAPES = (
    *("ipv4", "ipv6", "0 tags", "1 tags", "2 tags", "ipv4 options", "extension headers"),
    *("first fragment", "middle fragment", "last fragment", "atomic fragment"),
    *("chain at the bound", "padding", "cut by the frame", "cut by the IP length"),
)
OTHER_SHAPES = ("3 tags", "not IP", "bad IP header", "chain past the bound")
_FRAGMENT_SHAPES = {4: "first fragment", 2: "middle fragment", 10: "last fragment"}
_FRAGMENT_VALUES = (0, 0, 0, 1, 1, 2, 3, 4, 4, 5, 10, 11)
_LARGEST = 1450  # of a frame; a longer packet is cut there
_SIZED_HEADERS = [header for header in EXTENSION_HEADERS if header != FRAGMENT_HEADER]


class Probe(NamedTuple):
    frame: bytes
    shapes: frozenset = frozenset()


def _boundaries(rng, component):
    kind = component.kind
    if kind is fields.FRAGMENT:
        return list(_FRAGMENT_VALUES)
    top = (1 << kind.bits) - 1
    if kind.syntax is Syntax.NUMERIC:
        # Masking makes a value that is too large meet what it would be truncated to.
        near = [term.value + step for term in component.terms for step in (-1, 0, 1)]
    else:
        near = [term.value ^ flip for term in component.terms for flip in (0, top, 1, 2, 0x10)]
        near += [term.value ^ 1 << rng.randrange(kind.bits) for term in component.terms]
    return [value & top for value in (*near, 0, top, rng.choice(COMMON_VALUES[kind]))]


def _address(rng, prefix, inside):
    bits = prefix.family.address_bits
    free = ~prefix.mask & (1 << bits) - 1
    address = prefix.address | free & rng.choice((0, -1, rng.getrandbits(bits)))
    if inside or not prefix.mask:
        return address
    first, last = prefix.offset, prefix.length - 1
    return address ^ 1 << bits - 1 - rng.choice((first, last, rng.randint(first, last)))


def _under_mask(rng, old, value, mask, inside):
    """`old` with the masked bits of `value`, or with all of them but one."""
    if not inside and mask:
        bits = [1 << at for at in range(mask.bit_length()) if mask >> at & 1]
        value ^= rng.choice((bits[0], bits[-1], rng.choice(bits)))
    return old & ~mask | value & mask


def _apn_id(rng, match, old, inside):
    size, value = match.size, match.value
    if not inside and rng.random() < 0.3:  # the right bits, at either end of another size
        size = rng.choice([other for other in ID_SIZES if other != size])
        moved = value << 8 * size >> 8 * match.size
        return rng.choice((value, moved)) % (1 << 8 * size), size
    others = old[0] if old and old[1] == size else rng.choice((0, -1, rng.getrandbits(128)))
    return _under_mask(rng, others, value, match.mask, inside) % (1 << 8 * size), size


def _aim(rng, rule, values, miss=None):
    """Set the fields that `rule` reads: just inside each component, but just outside `miss`."""
    for component in rule.components:
        kind, inside = component.kind, component is not miss
        if isinstance(component, Prefix):
            values[kind] = _address(rng, component, inside)
            continue
        if isinstance(component, AddressBits):
            address, instance = fields.ADDRESS_OF[kind], rng.choice(component.instances)
            values[address] = _under_mask(rng, values[address], *instance, inside)
            continue
        if isinstance(component, ApnMatch):
            values[kind] = _apn_id(rng, component, values.get(kind), inside)
            continue
        near = _boundaries(rng, component)
        wanted = [value for value in near if list_holds(component, value) == inside] or near
        if kind is fields.PORT:
            ports = (fields.SOURCE_PORT, fields.DESTINATION_PORT)
            for port in rng.sample(ports, rng.choice((1, 1, 2)) if inside else 2):
                values[port] = rng.choice(wanted)
        else:
            values[kind] = rng.choice(wanted)
        carrier = Carrier.PORTS if kind is fields.PORT else kind.carrier
        if carrier and rng.random() < 0.9:
            carried = carrier.protocols(rule.family)
            if values[fields.PROTOCOL] not in carried:
                values[fields.PROTOCOL] = rng.choice(carried)


def _background(rng, family):
    values = {kind: rng.choice(pool) % (1 << kind.bits) for kind, pool in COMMON_VALUES.items()}
    values[fields.SOURCE] = rng.getrandbits(family.address_bits)
    values[fields.DESTINATION] = rng.getrandbits(family.address_bits)
    values[fields.FRAGMENT] = rng.choice((0,) * 8 + _FRAGMENT_VALUES)
    del values[fields.PACKET_LENGTH]
    return values


def _transport(rng, values, icmp):
    """Every protocol, and every later fragment, carries octets that would match if read."""
    header = build.tcp(
        values[fields.SOURCE_PORT], values[fields.DESTINATION_PORT], values[fields.TCP_FLAGS]
    )
    protocol = values[fields.PROTOCOL]
    if protocol in (fields.ICMP, fields.ICMPV6) and (icmp or rng.random() < 0.5):
        header = bytes((values[fields.ICMP_TYPE], values[fields.ICMP_CODE])) + header[2:]
    return header[: rng.choice((8, 20))] if protocol != fields.TCP else header


def _fragment_position(rng, bits):
    offset = rng.choice((1, 2, 32, 185, 0x1000, 0x1FFF)) if bits & Fragment.IS else 0
    return offset, bool(bits & (Fragment.IS | Fragment.FIRST)) and not bits & Fragment.LAST


def _header_sizes(rng, room, shapes):
    roll = rng.random()
    if roll < 0.55:
        return []
    if roll < 0.82:
        return [rng.choice((8, 8, 16, 24, 40)) for _ in range(rng.randint(1, 3))]
    excess = rng.choice((-8, 0, 0, 0, 8, 8, 64, 512))
    if excess >= 0:
        shapes.add("chain past the bound" if excess else "chain at the bound")
    left, sizes, step = room + excess, [], rng.choice((1, 4, 100))
    while left:
        sizes.append(min(left, 8 * rng.randint(1, step)))
        left -= sizes[-1]
    return sizes


def _header_chain(rng, values, shapes, points):
    """The first Next Header value and the extension headers."""
    positions = []
    if values[fields.FRAGMENT] & ~Fragment.DONT:
        positions.append(_fragment_position(rng, values[fields.FRAGMENT]))
    if rng.random() < 0.12:
        shapes.add("atomic fragment")
        positions.append((0, False))
    if rng.random() < 0.03:
        positions.append(_fragment_position(rng, rng.choice(_FRAGMENT_VALUES)))
    carriers = []
    if points and rng.random() < (0.97 if fields.APN_ID in values else 0.4):
        carriers = OptionMaker(rng, points, values.get(fields.APN_ID), shapes).headers()
    room = MAX_CHAIN - 8 * len(positions) - sum(len(octets) for _, octets in carriers)
    headers = _header_sizes(rng, room, shapes) if room > 8 else []
    at = rng.choice((0, len(headers))) if carriers else 0
    headers[at:at] = [list(carrier) for carrier in carriers]
    if headers:
        shapes.add("extension headers")
    for position in positions:
        headers.insert(rng.choice((len(headers), rng.randint(0, len(headers)))), position)
    following, chain = values[fields.PROTOCOL], b""
    for header in reversed(headers):
        if isinstance(header, int):
            made = build.extension_header(following, header)
            following = rng.choice(_SIZED_HEADERS)
        elif isinstance(header, list):
            made, following = bytes((following,)) + header[1][1:], header[0]
        else:
            made, following = build.fragment_header(following, *header), FRAGMENT_HEADER
            # The reserved octet stands where other headers have their length.
            made = made[:1] + rng.choice((b"\0", b"\x01")) + made[2:]
        chain = made + chain
    return following, chain


def _cut(rng, shortest, transport_start):
    """An end for a packet: at the edge of a transport field, or anywhere before."""
    if rng.random() < 0.7:
        return transport_start + rng.choice((0, 1, 2, 3, 4, 7, 12, 13, 14))
    return rng.randint(shortest, transport_start)


def _packet(rng, family, values, transport, shapes, points):
    header = {
        "source": values[fields.SOURCE],
        "destination": values[fields.DESTINATION],
        "dscp": values[fields.DSCP],
        "ecn": rng.randrange(4),
    }
    if family is Family.IPV4:
        offset, more = _fragment_position(rng, values[fields.FRAGMENT])
        flags = (values[fields.FRAGMENT] & Fragment.DONT) << 14 | more << 13
        reserved = 0x8000 if rng.random() < 0.05 else 0
        options = rng.randbytes(rng.choice((4, 8, 20, 40))) if rng.random() < 0.25 else b""
        if options:
            shapes.add("ipv4 options")
        header |= {"fragment": reserved | int(flags) | offset, "options": options}
        header["identification"] = rng.getrandbits(16)
        make, protocol, chain = build.ipv4, values[fields.PROTOCOL], b""
        fixed, start, lengths = 20, 20 + len(options), (0, 0xFFFF)
    else:
        header["label"] = values[fields.FLOW_LABEL]
        make, (protocol, chain) = build.ipv6, _header_chain(rng, values, shapes, points)
        fixed, start, lengths = 40, 40 + len(chain), (40, 0xFFFF + 40)
    whole = start + len(transport)
    length = values.get(fields.PACKET_LENGTH)
    if length is None:
        length = _cut(rng, lengths[0], start) if rng.random() < 0.12 else whole
    length = min(max(length, lengths[0]), lengths[1])
    data = bytes(max(0, min(length, _LARGEST) - whole))
    packet = make(protocol, chain + transport + data, length=length, **header)
    if length < whole:  # what is left of the headers is now padding
        shapes.add("cut by the IP length")
    if rng.random() < 0.1:
        shapes.add("cut by the frame")
        return packet[: _cut(rng, fixed, start)]
    if length <= _LARGEST and rng.random() < 0.15:
        shapes.add("padding")
        return packet + transport
    return packet


def _frame(rng, family, packet, shapes):
    ethertype = build.IPV4 if family is Family.IPV4 else build.IPV6
    roll = rng.random()
    if roll < 0.02:
        shapes.add("not IP")
        ethertype = rng.choice((0x0806, 0x8847, 0x9100, 0x0100))
    elif roll < 0.05:
        shapes.add("bad IP header")
        first = rng.choice((0x05, 0x44, 0x40, 0x55, 0x65 if family is Family.IPV4 else 0x45))
        short = packet[: rng.choice((4, 19 if family is Family.IPV4 else 39))]
        packet = rng.choice((bytes((first,)) + packet[1:], short))
    count = rng.choices((0, 1, 2, 3), (60, 18, 18, 4))[0]
    shapes.add(f"{count} tags")
    tags = [rng.choice((build.DOT1Q, build.DOT1AD)) for _ in range(count)]
    return build.ethernet(packet, ethertype, tags)


def draw_probe(rng, rules, points=None):
    """With code points, IPv6 packets have options, and APN IDs among them."""
    rule = rng.choice(rules)
    family = rule.family
    if rng.random() < 0.03:  # the other family, which may have no rules at all
        family = Family.IPV6 if family is Family.IPV4 else Family.IPV4
    values = _background(rng, family)
    # Aiming at other rules first makes packets that several rules match.
    for other in rng.choices(rules, k=rng.randrange(4)):
        if other.family is family:
            _aim(rng, other, values)
    if rule.family is family:
        _aim(rng, rule, values, rng.choice(rule.components) if rng.random() < 0.35 else None)
    shapes = {family.label}
    if shape := _FRAGMENT_SHAPES.get(values[fields.FRAGMENT] & 0xE):
        shapes.add(shape)
    icmp = any(component.kind.carrier is Carrier.ICMP for component in rule.components)
    packet = _packet(rng, family, values, _transport(rng, values, icmp), shapes, points)
    return Probe(_frame(rng, family, packet, shapes), frozenset(shapes))
