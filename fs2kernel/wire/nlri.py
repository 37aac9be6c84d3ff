"""Flowspec NLRI (RFC 8955 §4, RFC 8956 §3). The other direction is `Rule.nlri`."""

from functools import lru_cache

from fs2kernel.errors import RuleError
from fs2kernel.rules import fields
from fs2kernel.rules.apn import ID_SIZES
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.components import (
    AND,
    END_OF_LIST,
    ApnMatch,
    Bits,
    Compare,
    Component,
    Prefix,
    Term,
    TermList,
)
from fs2kernel.rules.fields import Family, Field, Fragment, Syntax
from fs2kernel.rules.rule import LONG_LENGTH, MAX_NLRI_LENGTH, Rule
from fs2kernel.wire.cursor import Cursor

DISTINGUISHER_SIZE = 8
_LONGEST_CACHED = 32


def decode_nlri(nlri: bytes, family: Family, *, vpn: bool = False) -> Rule:
    """One NLRI with its length octets, as a rule without actions."""
    values = split_nlris(nlri)
    if len(values) != 1:
        raise RuleError(f"expected one NLRI, found {len(values)}")
    return decode_value(values[0], family, vpn=vpn)


def split_nlris(data: bytes) -> list[bytes]:
    """The values of back-to-back NLRI. After one bad length, none of them can be trusted."""
    cursor, values = Cursor(data), []
    while cursor.left:
        values.append(take_nlri(cursor))
    return values


def take_nlri(cursor: Cursor) -> bytes:
    length = cursor.number(1, "the NLRI length")
    if length >= LONG_LENGTH:
        length = (length << 8 | cursor.number(1, "the NLRI length")) & MAX_NLRI_LENGTH
    if length == 0:
        long = cursor.left >= LONG_LENGTH
        fix = "GoBGP 3.10 sends this for a rule of 240 octets or more, so split the rule"
        raise RuleError("an NLRI has length 0", fix if long else None)
    return cursor.take(length, "the NLRI")


def decode_value(
    value: bytes,
    family: Family,
    *,
    vpn: bool = False,
    points: CodePoints = DEFAULT_CODE_POINTS,
    older_layout: bool = False,
) -> Rule:
    """One NLRI without its length octets."""
    try:
        return _decode(value, family, vpn, points, older_layout)
    except RuleError as error:
        if family is not Family.IPV6 or not _fits(value, vpn, points, not older_layout):
            raise RuleError(f"malformed NLRI: {error}") from None
    if older_layout:
        raise RuleError(
            "the NLRI has the IPv6 offset layout of RFC 8956", "leave out --older-ipv6-offsets"
        )
    raise RuleError(
        "the NLRI has the older IPv6 offset layout of GoBGP, FRR and ExaBGP 4, which "
        "also sends the bits before the offset",
        "use --older-ipv6-offsets, or send it as RFC 8956 says (ExaBGP 5 does)",
    )


def meaningful_bits(kind: Field, family: Family) -> int:
    """The bits of a term's value that a receiver keeps."""
    if kind is fields.FRAGMENT and family is Family.IPV6:
        return int(Fragment.IS | Fragment.FIRST | Fragment.LAST)
    return (1 << kind.bits) - 1 if kind in (fields.DSCP, fields.FRAGMENT) else -1


def value_size(operator: int) -> int:
    return 1 << (operator >> 4 & 3)


def _fits(value: bytes, vpn: bool, points: CodePoints, older_layout: bool) -> bool:
    try:
        _decode(value, Family.IPV6, vpn, points, older_layout)
    except RuleError:
        return False
    return True


def _decode(
    value: bytes, family: Family, vpn: bool, points: CodePoints, older_layout: bool
) -> Rule:
    if len(value) > MAX_NLRI_LENGTH:
        raise RuleError(f"it has {len(value)} octets, and the most is {MAX_NLRI_LENGTH}")
    cursor = Cursor(value)
    distinguisher = cursor.take(DISTINGUISHER_SIZE if vpn else 0, "the route distinguisher")
    components: list[Component] = []
    while cursor.left:
        code = cursor.number(1, "the component type")
        kind = fields.APN_ID if code == points.apn_id else fields.FIELD_BY_CODE.get(code)
        if kind is None or family not in kind.families:
            raise RuleError(f"component type {code} is unknown in {family.label}")
        if components and kind.code <= (before := components[-1].kind).code:
            raise RuleError(f"{kind.name} follows {before.name}, but types must ascend")
        components.append(read_component(cursor, kind, family, older_layout))
    if not components:
        raise RuleError("it has no component")
    return Rule(family, tuple(components), distinguisher=distinguisher)


def read_component(
    cursor: Cursor, kind: Field, family: Family, older_layout: bool = False
) -> Component:
    """What follows a component's type. Version 2 has the same values."""
    if kind.syntax is Syntax.PREFIX:
        return _prefix(cursor, kind, family, older_layout)
    return _apn_match(cursor) if kind is fields.APN_ID else _term_list(cursor, kind, family)


def check_prefix_bounds(family: Family, length: int, offset: int) -> None:
    if not 0 <= length <= family.address_bits:
        raise RuleError(f"an {family.label} prefix length is 0 to {family.address_bits}")
    if offset and family is Family.IPV4:
        raise RuleError("only an ipv6 prefix has an offset")
    if offset and not 0 < offset < length:
        raise RuleError(f"the prefix offset {offset} is not below its length {length}")


def _prefix(cursor: Cursor, kind: Field, family: Family, older_layout: bool) -> Prefix:
    what = f"the {kind.name} prefix"
    length = cursor.number(1, what)
    offset = cursor.number(1, what) if family is Family.IPV6 else 0
    check_prefix_bounds(family, length, offset)
    sent = length if older_layout else length - offset
    pattern = cursor.number((sent + 7) // 8, what) >> (-sent % 8)
    return Prefix(kind, family, pattern << (family.address_bits - length), length, offset)


def _apn_match(cursor: Cursor) -> ApnMatch:
    size = cursor.number(1, "the APN ID length")
    if size not in ID_SIZES:
        raise RuleError(f"an APN ID has 4, 8 or 16 octets, not {size}")
    mask = cursor.number(size, "the APN ID mask")
    return ApnMatch(fields.APN_ID, size, cursor.number(size, "the APN ID"), mask)


def _term_list(cursor: Cursor, kind: Field, family: Family) -> TermList:
    """The rules of one feed mostly differ in their addresses, and share their short lists."""
    ahead, end = cursor.peek(_LONGEST_CACHED), 0
    while end < len(ahead):
        operator = ahead[end]
        end += 1 + value_size(operator)
        if operator & END_OF_LIST and end <= len(ahead):
            return _cached_terms(cursor.take(end, "the list"), kind.code, family)
    return _read_terms(cursor, kind, family)


@lru_cache(4096)
def _cached_terms(octets: bytes, code: int, family: Family) -> TermList:
    return _read_terms(Cursor(octets), fields.FIELD_BY_CODE[code], family)


def _read_terms(cursor: Cursor, kind: Field, family: Family) -> TermList:
    what, kept = f"the {kind.name} list", meaningful_bits(kind, family)
    terms: list[Term] = []
    octet = 0
    while not octet & END_OF_LIST:
        octet = cursor.number(1, what)
        size = value_size(octet)
        if size not in kind.sizes:
            raise RuleError(f"a {kind.name} value cannot have {size} octets")
        operator = Compare(octet & 7) if kind.syntax is Syntax.NUMERIC else Bits(octet & 3)
        conjoined = bool(terms and octet & AND)
        terms.append(Term(operator, cursor.number(size, what) & kept, size, conjoined))
    return TermList(kind, tuple(terms))
