"""Version 2 NLRI (draft-ietf-idr-fsv2-ip-basic-06 §3, draft-kao-idr-bitwise-ip-filters-04).

The other direction is `Rule.nlri_with`.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from fs2kernel.errors import RuleError
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.components import AddressBits, Component
from fs2kernel.rules.fields import Family, Field, Syntax
from fs2kernel.rules.rule import OPTIONAL_FLAG, Rule, UnknownComponent, Version2
from fs2kernel.wire.codepoints import MAX_COMPONENT_TYPE, version2_kinds
from fs2kernel.wire.cursor import Cursor
from fs2kernel.wire.nlri import DISTINGUISHER_SIZE, read_component


class _Entry(NamedTuple):
    code: int
    optional: bool
    value: bytes


class _Frame(NamedTuple):
    distinguisher: bytes
    chain: int
    order: int
    families: list[tuple[int, list[_Entry]]]


def take_version2(cursor: Cursor) -> bytes:
    return cursor.take(cursor.number(2, "the NLRI length"), "the NLRI")


def chain_in(value: bytes, *, vpn: bool) -> int:
    """The dependency chain of an NLRI that may be malformed further on."""
    octets = value[DISTINGUISHER_SIZE if vpn else 0 :][:4]
    return int.from_bytes(octets) if len(octets) == 4 else 0


def framing_fault(values: Sequence[bytes], *, vpn: bool) -> str | None:
    """The draft resets the session for these, so nothing in their UPDATE can be trusted."""
    for number, value in enumerate(values, 1):
        try:
            _frame(value, vpn)
        except RuleError as error:
            return f"the lengths in NLRI {number} of the UPDATE do not add up: {error}"
    return None


def decode_version2(
    value: bytes, family: Family, *, vpn: bool = False, points: CodePoints = DEFAULT_CODE_POINTS
) -> Rule:
    """One NLRI without its length octets, as a rule without actions."""
    components: list[Component] = []
    optional: set[Field] = set()
    unknown: list[UnknownComponent] = []
    required: list[UnknownComponent] = []
    try:
        frame = _frame(value, vpn)
        for family_type, code, entries in _by_type(frame):
            kind = version2_kinds(family, points).get((family_type, code))
            if len(entries) > 1 and not (kind and kind.syntax is Syntax.ADDRESS_BITS):
                raise RuleError(f"{kind.name if kind else f'component {code}'} is repeated")
            flagged = all(entry.optional for entry in entries)
            if kind is None:
                item = UnknownComponent(family_type, code, entries[0].value)
                (unknown if flagged else required).append(item)
                continue
            components.append(_component(kind, family, [entry.value for entry in entries]))
            if flagged:
                optional.add(kind)
    except RuleError as error:
        raise RuleError(f"malformed NLRI: {error}") from None
    if required:
        raise RuleError(f"{_unknown_text(required[0], family, points)}, and is not optional")
    if not components:
        raise RuleError(
            f"{_unknown_text(unknown[0], family, points)}, and without its optional components "
            "the rule would match every packet"
        )
    components.sort(key=lambda component: component.kind.code)
    header = Version2(frame.order, frame.chain, frozenset(optional), tuple(unknown))
    return Rule(family, tuple(components), distinguisher=frame.distinguisher, version2=header)


def _frame(value: bytes, vpn: bool) -> _Frame:
    cursor = Cursor(value)
    distinguisher = cursor.take(DISTINGUISHER_SIZE if vpn else 0, "the route distinguisher")
    chain, order = cursor.number(4, "the dependency chain"), cursor.number(4, "the user order")
    families = []
    for family_type, body in _tlvs(cursor.rest(), "family", 0xFFFF):
        entries = [
            _Entry(word & MAX_COMPONENT_TYPE, bool(word & OPTIONAL_FLAG), octets)
            for word, octets in _tlvs(body, "component", MAX_COMPONENT_TYPE)
        ]
        families.append((family_type, entries))
    return _Frame(distinguisher, chain, order, families)


def _tlvs(data: bytes, what: str, type_bits: int) -> Iterator[tuple[int, bytes]]:
    cursor = Cursor(data)
    while cursor.left:
        header = cursor.take(4, f"a {what} header")
        word, length = int.from_bytes(header[:2]), int.from_bytes(header[2:])
        yield word, cursor.take(length, f"{what} {word & type_bits}")


def _by_type(frame: _Frame) -> Iterator[tuple[int, int, list[_Entry]]]:
    if not frame.families:
        raise RuleError("it has no component")
    for (before, _), (after, _) in pairwise(frame.families):
        if after == before:
            raise RuleError(f"family {after} is repeated")
        if after < before:
            raise RuleError(f"family {after} follows family {before}, but families must ascend")
    for family_type, entries in frame.families:
        if not entries:
            raise RuleError(f"family {family_type} has no component")
        for before, after in pairwise(entry.code for entry in entries):
            if after < before:
                raise RuleError(f"component {after} follows {before}, but types must ascend")
        for code, run in groupby(entries, key=lambda entry: entry.code):
            yield family_type, code, list(run)


def _component(kind: Field, family: Family, values: list[bytes]) -> Component:
    if kind.syntax is Syntax.ADDRESS_BITS:
        return _address_bits(kind, family, values)
    cursor = Cursor(values[0])
    component = read_component(cursor, kind, family)
    if cursor.left:
        used = len(values[0]) - cursor.left
        raise RuleError(f"{kind.name} has length {len(values[0])}, but its value takes {used}")
    return component


def _address_bits(kind: Field, family: Family, values: list[bytes]) -> AddressBits:
    size = family.address_bits // 8
    for value in values:
        if len(value) != 2 * size:
            raise RuleError(
                f"{kind.name} has length {len(value)}, but in {family.label} it takes {2 * size}"
            )
    for before, after in pairwise(values):
        if after == before:
            raise RuleError(f"{kind.name} has the instance {after.hex()} twice")
        if after < before:
            raise RuleError(
                f"the {kind.name} instance {after.hex()} follows {before.hex()}, "
                "but instances must ascend"
            )
    pairs = ((int.from_bytes(value[:size]), int.from_bytes(value[size:])) for value in values)
    return AddressBits(kind, family, tuple(pairs))


def _unknown_text(item: UnknownComponent, family: Family, points: CodePoints) -> str:
    if item.family_type in (points.ip_basic_family, points.ip_extended_family):
        return f"component {item.type} of family {item.family_type} is unknown in {family.label}"
    return f"component {item.type} belongs to the unknown family {item.family_type}"
