"""IPv4 and IPv6 unicast NLRI (RFC 4271 §4.3, RFC 4760 §5, RFC 7911 §3)."""

from fs2kernel.errors import RuleError
from fs2kernel.rules.fields import Family

SAFI_UNICAST = 1

UnicastRoute = tuple[int, int, int]  # address, prefix length, path id


def split_prefixes(data: bytes, family: Family, path_ids: bool = False) -> list[UnicastRoute]:
    """Without a Cursor, because whole Internet tables come through here."""
    bits, size = family.address_bits, len(data)
    routes, at, path_id = [], 0, 0
    while at < size:
        if path_ids:
            path_id = int.from_bytes(data[at : at + 4])
            at += 4
            if at >= size:
                raise RuleError("a unicast route is cut short")
        length, start = data[at], at + 1
        if length > bits:
            raise RuleError(f"an {family.label} route cannot have prefix length {length}")
        at = start + (length + 7 >> 3)
        if at > size:
            raise RuleError("a unicast route is cut short")
        address = int.from_bytes(data[start:at]) >> (-length & 7) << (bits - length)
        routes.append((address, length, path_id))
    return routes
