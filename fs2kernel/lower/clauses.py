"""A rule's operator lists to clauses. Lists are never multiplied out: only `port` makes two."""

from functools import lru_cache
from operator import attrgetter

from fs2kernel.lower import operators, ranges
from fs2kernel.lower.form import Check, Clause
from fs2kernel.lower.ranges import Ranges
from fs2kernel.rules import fields
from fs2kernel.rules.components import TermList
from fs2kernel.rules.fields import Family, Field
from fs2kernel.rules.packet import EXTENSION_HEADERS

# Whole, middle, first and last, and in IPv4 each also with Don't Fragment.
FRAGMENT_VALUES = {Family.IPV4: [0, 1, 2, 3, 4, 5, 10, 11], Family.IPV6: [0, 2, 4, 10]}
_LENGTHS = {Family.IPV4: ((0, 0xFFFF),), Family.IPV6: ((40, 0xFFFF + 40),)}
_IPV6_PROTOCOLS = ranges.complement(ranges.points(EXTENSION_HEADERS), 0xFF)
_CODE = attrgetter("field.code")
_NOT_LATER_FRAGMENT = ((0, 1), (4, 5))


def lower_lists(family: Family, lists: list[TermList], apn_size: int = 0) -> tuple[Clause, ...]:
    checks = {component.kind: _check(family, component) for component in lists}
    if apn_size:
        checks = _narrowed(checks, fields.APN_SIZE, ((apn_size, apn_size),))
    either = checks.pop(fields.PORT, None)
    alternatives = [checks]
    if either:
        # The second leaves out what the first takes, so that no packet is counted twice.
        others = ranges.complement(either.ranges, either.mask)
        by_destination = _narrowed(checks, fields.DESTINATION_PORT, either.ranges)
        alternatives = [
            _narrowed(checks, fields.SOURCE_PORT, either.ranges),
            _narrowed(by_destination, fields.SOURCE_PORT, others),
        ]
    return tuple(filter(None, [_clause(family, checks) for checks in alternatives]))


@lru_cache(maxsize=4096)
def _check(family: Family, component: TermList) -> Check:
    field = component.kind
    mask = (1 << field.bits) - 1
    if field is fields.FRAGMENT:
        table = operators.truth_table(component)
        return Check(field, mask, operators.table_ranges(table, FRAGMENT_VALUES[family]))
    if field is fields.TCP_FLAGS:
        table = operators.truth_table(component)
        mask = operators.deciding_bits(table, field.bits)
        possible = [value for value in range(mask + 1) if not value & ~mask]
        return Check(field, mask, operators.table_ranges(table, possible))
    values = operators.numeric_values(component)
    if field is fields.PACKET_LENGTH:
        values = ranges.intersect(values, _LENGTHS[family])
    elif field is fields.PROTOCOL and family is Family.IPV6:
        values = ranges.intersect(values, _IPV6_PROTOCOLS)
    return Check(field, mask, values)


def _narrowed(checks: dict[Field, Check], field: Field, values: Ranges) -> dict[Field, Check]:
    if field in checks:
        values = ranges.intersect(checks[field].ranges, values)
    return {**checks, field: Check(field, (1 << field.bits) - 1, values)}


def _clause(family: Family, checks: dict[Field, Check]) -> Clause | None:
    transport = 0
    protocol = checks.get(fields.PROTOCOL)
    for field, check in checks.items():
        if not check.ranges:
            return None
        if field.carrier:
            transport, protocol = max(transport, field.end), _carried(family, field, protocol)
    if protocol:
        if not protocol.ranges:
            return None
        checks = {**checks, fields.PROTOCOL: protocol}
    fragment = checks.get(fields.FRAGMENT)
    if transport and fragment and not ranges.intersect(fragment.ranges, _NOT_LATER_FRAGMENT):
        return None
    needed = [check for check in checks.values() if check.ranges != ((0, check.mask),)]
    return Clause(tuple(sorted(needed, key=_CODE)), transport)


@lru_cache(maxsize=1024)
def _carried(family: Family, field: Field, protocol: Check | None) -> Check:
    """The protocol check, narrowed to the protocols that have this field."""
    carriers = ranges.points(field.carrier.protocols(family) if field.carrier else ())
    return _narrowed({fields.PROTOCOL: protocol} if protocol else {}, fields.PROTOCOL, carriers)[
        fields.PROTOCOL
    ]
