"""The APN actions and the grouping community (draft-peng-apn-bgp-flowspec-00 §5-6).

Mark and inherit with 32 or 128 bits are as drafted. No community holds the others, so their
operands go in ordinary extended communities, four octets at a time. That layout is our own: the
draft's reserved octet numbers the pieces, because speakers may reorder communities.
"""

from collections.abc import Callable

from fs2kernel.errors import RuleError
from fs2kernel.rules.actions import NO_GROUP, Actions, ApnAction, ApnHeader, ApnKind, Group
from fs2kernel.rules.apn import ID_SIZES
from fs2kernel.rules.codepoints import CodePoints

# The values of the communities that have any of the given codes.
Lookup = Callable[..., list[bytes]]

_OPAQUE, _LOCAL_OPAQUE = 0x0300, 0x4300
_PIECE = 4
# The last octet of a piece: one operand only, which of ID_SIZES, and the piece's number.
_SINGLE, _SIZE_SHIFT, _NUMBER = 0x80, 4, 0x0F
# A 64-bit mark or inherit borrows the subtype of its nearest kin: under its own, a receiver
# that follows the draft would take each piece for a whole 32-bit action.
_KIN = {ApnKind.MARK: ApnKind.PARTIAL_MARK, ApnKind.INHERIT: ApnKind.STITCH}


def grouping_codes(points: CodePoints) -> tuple[int, int]:
    return _OPAQUE | points.grouping, _LOCAL_OPAQUE | points.grouping


def decode_group(short: Lookup, points: CodePoints) -> Group:
    groups = {
        Group(int.from_bytes(value[:2]), int.from_bytes(value[2:4]))
        for value in short(*grouping_codes(points))
    }
    if len(groups) > 1:
        raise RuleError(f"it has {len(groups)} different grouping communities", "send one")
    return groups.pop() if groups else NO_GROUP


def decode_apn(short: Lookup, long: Lookup, points: CodePoints) -> ApnAction | None:
    found: set[ApnAction] = set()
    for single, paired in _KIN.items():
        code, paired_code = _code(single, points), _code(paired, points)
        for value in short(code) + long(code):
            found.add(_action(single, value[:-2], value[-2]))
        if long(paired_code):
            fix = "send it in pieces, as `fs2kernel encode` does"
            raise RuleError("a partial mark or stitch does not fit an IPv6 community", fix)
        if pieces := short(paired_code):
            found.add(_joined(pieces, single))
    if len(found) > 1:
        raise RuleError(f"it has {len(found)} different APN actions", "send one in each rule")
    return found.pop() if found else None


def encode_apn(actions: Actions, points: CodePoints) -> list[tuple[int, bytes]]:
    """Codes and values, of both sizes of community."""
    items = _action_items(actions.apn, points) if actions.apn else []
    if (group := actions.group) != NO_GROUP:
        value = group.number.to_bytes(2) + group.sub_group.to_bytes(2) + bytes(2)
        items.append((_OPAQUE | points.grouping, value))
    return items


def _code(kind: ApnKind, points: CodePoints) -> int:
    subtypes = {
        ApnKind.MARK: points.apn_mark,
        ApnKind.PARTIAL_MARK: points.apn_partial_mark,
        ApnKind.INHERIT: points.apn_inherit,
        ApnKind.STITCH: points.apn_stitch,
    }
    return points.apn_action_type << 8 | subtypes[kind]


def _action_items(action: ApnAction, points: CodePoints) -> list[tuple[int, bytes]]:
    kind, size = action.kind, action.size
    mask = b"" if kind is ApnKind.MARK else action.mask.to_bytes(size)
    operands = mask + (b"" if kind is ApnKind.INHERIT else action.value.to_bytes(size))
    if kind in _KIN and size != 8:
        return [(_code(kind, points), operands + bytes((action.header, 0)))]
    code = _code(_KIN.get(kind, kind), points)
    form = _SINGLE * (kind in _KIN) | ID_SIZES.index(size) << _SIZE_SHIFT
    return [
        (code, operands[at : at + _PIECE] + bytes((action.header, form | at // _PIECE)))
        for at in range(0, len(operands), _PIECE)
    ]


def _joined(pieces: list[bytes], single: ApnKind) -> ApnAction:
    (header, form), *others = {(piece[-2], piece[-1] & ~_NUMBER) for piece in pieces}
    if others:
        raise RuleError("the pieces of its APN action differ in size or extension header")
    size_index = (form & ~_SINGLE) >> _SIZE_SHIFT
    if size_index >= len(ID_SIZES):
        raise RuleError(f"the pieces of its APN action have the unknown form {form:#04x}")
    count = ID_SIZES[size_index] * (1 if form & _SINGLE else 2) // _PIECE
    ordered = sorted(pieces, key=lambda piece: piece[-1])
    numbers = [piece[-1] & _NUMBER for piece in ordered]
    if numbers != list(range(count)):
        shown = ", ".join(map(str, numbers[:16]))
        raise RuleError(f"its APN action needs pieces 0 to {count - 1} once each, and has {shown}")
    operands = b"".join(piece[:_PIECE] for piece in ordered)
    return _action(single if form & _SINGLE else _KIN[single], operands, header)


def _action(kind: ApnKind, operands: bytes, header: int) -> ApnAction:
    if header not in tuple(ApnHeader):
        raise RuleError(
            f"its APN action names extension header {header}",
            "use 0 (hop-by-hop), 60 (destination options) or 43 (SRH)",
        )
    size = len(operands) if kind in _KIN else len(operands) // 2
    mask = 0 if kind is ApnKind.MARK else int.from_bytes(operands[:size])
    value = 0 if kind is ApnKind.INHERIT else int.from_bytes(operands[-size:])
    return ApnAction(kind, size, value, mask, ApnHeader(header))
