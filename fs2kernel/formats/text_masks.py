"""Values with a mask in rule text: bitwise address filters and APN IDs."""

import re

from fs2kernel.errors import RuleError
from fs2kernel.formats.text_addresses import parse_address
from fs2kernel.formats.words import nearest, quoted
from fs2kernel.rules import fields
from fs2kernel.rules.actions import ApnAction, ApnHeader, ApnKind
from fs2kernel.rules.apn import ID_SIZES
from fs2kernel.rules.components import AddressBits, ApnMatch
from fs2kernel.rules.fields import Family, Field

_HEX = re.compile(r"0[xX]([0-9a-fA-F]{1,32})")
_FOLLOWERS = (*(kind.name for kind in (*fields.FIELDS, *fields.DRAFT_FIELDS)), "then", "order")


def parse_address_bits(kind: Field, text: str) -> tuple[AddressBits, tuple[str, ...]]:
    """The component and its warnings."""
    found = {word: _instance(kind, word) for word in text.split()}
    family, *others = {family for family, _, _ in found.values()}
    if others:
        raise RuleError(f"{kind.name} has both ipv4 and ipv6 values", "write one rule for each")
    instances = tuple(sorted({(value, mask) for _, value, mask in found.values()}))
    stray = (_stray_bits(kind, word) for word, (_, value, mask) in found.items() if value & ~mask)
    return AddressBits(kind, family, instances), tuple(stray)


def _instance(kind: Field, word: str) -> tuple[Family, int, int]:
    head, _, tail = word.partition("/")
    try:
        value, mask = parse_address(head), parse_address(tail)
    except RuleError:
        fix = "write VALUE/MASK as two addresses, like 0.0.0.1/0.0.0.3 or ::1/::3"
        if tail.isdigit():
            fix += f", or use '{fields.ADDRESS_OF[kind].name}' for a prefix"
        raise RuleError(
            f"bad {kind.name} value {quoted(word)}", nearest(word, _FOLLOWERS) or fix
        ) from None
    if value.version != mask.version:
        raise RuleError(f"the value and mask of {kind.name} {quoted(word)} differ in family")
    return Family.IPV4 if value.version == 4 else Family.IPV6, int(value), int(mask)


def parse_apn_match(kind: Field, text: str) -> tuple[ApnMatch, tuple[str, ...]]:
    word, *others = text.split()
    size, value, mask = _masked_id(kind.name, word)
    if others:
        fix = nearest(others[0], _FOLLOWERS) or "a rule has one ID, and finds it in any header"
        raise RuleError(f"unexpected {quoted(others[0])} after {kind.name} {quoted(word)}", fix)
    match = ApnMatch(kind, size, value, (1 << 8 * size) - 1 if mask is None else mask)
    return match, (_stray_bits(kind, word),) if value & ~match.mask else ()


def parse_apn_action(keyword: str, word: str, header: ApnHeader) -> ApnAction:
    size, value, mask = _masked_id(keyword, word)
    if keyword == "apn-mark":
        kind = ApnKind.MARK if mask is None else ApnKind.PARTIAL_MARK
        return ApnAction(kind, size, value, mask or 0, header)
    if keyword == "apn-inherit":
        if mask is not None:
            raise RuleError("'apn-inherit' takes only a mask", "for ID/MASK use 'apn-stitch'")
        return ApnAction(ApnKind.INHERIT, size, 0, value, header)
    if mask is None:
        fix = "write ID/MASK, where the mask selects the bits kept from the packet"
        raise RuleError("'apn-stitch' has no mask", fix)
    return ApnAction(ApnKind.STITCH, size, value, mask, header)


def _masked_id(keyword: str, word: str) -> tuple[int, int, int | None]:
    """Size, value and mask. Leading zeros count towards the size."""
    parts = [_HEX.fullmatch(part) for part in word.split("/", 1)]
    digits = [part[1] for part in parts if part]
    if len(digits) < len(parts):
        fix = "write 0x and 8, 16 or 32 hex digits, like 0x300a0000, and a mask the same way"
        raise RuleError(f"bad {keyword} value {quoted(word)}", fix)
    size = next(size for size in ID_SIZES if 2 * size >= max(map(len, digits)))
    return size, int(digits[0], 16), int(digits[1], 16) if digits[1:] else None


def _stray_bits(kind: Field, word: str) -> str:
    return f"{kind.name} {quoted(word)} has bits set outside its mask, which are not compared"
