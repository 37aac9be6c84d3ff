"""Route targets and distinguishers, which share three layouts (RFC 4360 §3, RFC 4364 §4.2)."""

from ipaddress import IPv4Address, IPv6Address

from fs2kernel.rules.actions import RouteTarget

AS2, IPV4, AS4 = LAYOUTS = (0, 1, 2)


def decode_target(layout: int, value: bytes) -> RouteTarget:
    """`value` has six octets, or eighteen for the IPv6 form, which has no layout number."""
    if len(value) > 6:
        return RouteTarget(IPv6Address(value[:16]), int.from_bytes(value[16:]))
    if layout == AS2:
        return RouteTarget(int.from_bytes(value[:2]), int.from_bytes(value[2:]))
    if layout == IPV4:
        return RouteTarget(IPv4Address(value[:4]), int.from_bytes(value[4:]))
    return RouteTarget(int.from_bytes(value[:4]), int.from_bytes(value[4:]), wide=True)


def encode_target(target: RouteTarget) -> tuple[int, bytes]:
    administrator, number = target.administrator, target.number
    if not isinstance(administrator, int):
        return IPV4 if administrator.version == 4 else 0, administrator.packed + number.to_bytes(2)
    if target.wide:
        return AS4, administrator.to_bytes(4) + number.to_bytes(2)
    return AS2, administrator.to_bytes(2) + number.to_bytes(4)
