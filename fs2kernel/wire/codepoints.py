"""Whether a table of code points can be used, and what its numbers stand for."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache

from fs2kernel.errors import RuleError, UsageError
from fs2kernel.rules import fields
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.rules.fields import Family, Field
from fs2kernel.rules.rule import Version2, version2_type
from fs2kernel.wire.apn import grouping_codes
from fs2kernel.wire.communities import ASSIGNED_CODES

MAX_COMPONENT_TYPE = 0xFFF

_LAST_BASIC = fields.FIELDS[-1].code
_SAFIS = ("v2_safi", "v2_vpn_safi")
_FAMILIES = ("ip_basic_family", "ip_extended_family")
_EXTENDED = ("destination_bits", "source_bits", "apn_id_v2")
_ACTIONS = ("apn_mark", "apn_partial_mark", "apn_inherit", "apn_stitch")
_ID_TYPES = ("apn_id_type_32", "apn_id_type_64", "apn_id_type_128")
# The others are any octet.
_RANGES = {
    **dict.fromkeys((*_SAFIS, *_ID_TYPES), (1, 254)),
    **dict.fromkeys(_FAMILIES, (1, 0xFFFF)),
    **dict.fromkeys(_EXTENDED, (1, MAX_COMPONENT_TYPE - 1)),
    "basic_component_step": (1, (MAX_COMPONENT_TYPE - 1) // _LAST_BASIC),
    "apn_id": (_LAST_BASIC + 1, 254),
    "apn_option": (2, 255),  # 0 and 1 are padding
    "apn_srh_tlv": (1, 255),
}
_TAKEN_SAFIS = {1: "unicast", 2: "multicast", 128: "VPN routes", 133: "flowspec", 134: "flowspec"}


def checked(points: CodePoints) -> CodePoints:
    """Raises UsageError for a number out of range, or one that would mean two things."""
    values = asdict(points)
    for name, value in values.items():
        low, high = _RANGES.get(name, (0, 255))
        if type(value) is not int or not low <= value <= high:
            fix = f"use a number from {low} to {high}"
            raise UsageError(f"the code point {_spelled(name)} cannot be {value!r}", fix)
    for names in (_FAMILIES, _EXTENDED, _ID_TYPES):
        _check_distinct({name: values[name] for name in names}, {})
    _check_distinct({name: values[name] for name in _SAFIS}, _TAKEN_SAFIS)
    _check_distinct({"apn_srh_tlv": points.apn_srh_tlv}, {4: "padding"})
    actions = {name: points.apn_action_type << 8 | values[name] for name in _ACTIONS}
    taken = {code: f"community {code:#06x}" for code in ASSIGNED_CODES}
    taken |= dict.fromkeys(grouping_codes(points), "grouping")
    _check_distinct(actions, taken)
    return points


@lru_cache(maxsize=16)
def version2_kinds(family: Family, points: CodePoints) -> Mapping[tuple[int, int], Field]:
    """The components of an address family, by their version 2 family and type."""
    kinds = (*fields.FIELDS, *fields.DRAFT_FIELDS)
    return {version2_type(kind, points): kind for kind in kinds if family in kind.families}


def check_unknown(version2: Version2, family: Family, points: CodePoints) -> None:
    """On the wire, an unknown component with a known one's numbers would become that one."""
    for family_type, code, _ in version2.unknown:
        if kind := version2_kinds(family, points).get((family_type, code)):
            raise RuleError(f"component {family_type}:{code} is {kind.name}", "write it by name")


def _check_distinct(numbers: dict[str, int], taken: dict[int, str]) -> None:
    owners = dict(taken)
    for name, number in numbers.items():
        if number in owners:
            raise UsageError(
                f"the code point {_spelled(name)} clashes with {owners[number]}",
                "give it another number",
            )
        owners[number] = _spelled(name)


def _spelled(name: str) -> str:
    return name.replace("_", "-")
