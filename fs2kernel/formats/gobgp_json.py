"""GoBGP's `global rib -j`. Each path is put back into wire octets, which the codec then reads."""

import base64
import json
import re
import struct
from collections.abc import Iterator
from typing import Any

from fs2kernel import progress
from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Announce, Event, Refuse
from fs2kernel.formats.text_addresses import parse_prefix, parse_target
from fs2kernel.formats.text_writer import refusal_of
from fs2kernel.formats.words import printable, quoted
from fs2kernel.rules import fields
from fs2kernel.rules.actions import Actions, Scope
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family, Syntax
from fs2kernel.rules.rule import Rule
from fs2kernel.wire import communities, messages, targets
from fs2kernel.wire.nlri import decode_value, value_size

_SPACE = re.compile(r"\s*")
_BETTER_SOURCE = "read the BGP messages themselves (the hex format), or write the rule as text"
_EXPECTED = "give the output of 'gobgp global rib -a ipv4-flowspec -j' (or ipv6-flowspec)"
# What JSON of the wrong shape raises on its way through the functions below.
_WRONG_SHAPE = (LookupError, TypeError, ValueError, AttributeError, OverflowError, struct.error)
_LONGEST_KEY = 400


def read_gobgp_json(
    text: str, name: str, points: CodePoints = DEFAULT_CODE_POINTS
) -> Iterator[Event]:
    entries = [entry for table in _tables(text, name) for entry in table.items()]
    for number, (key, paths) in enumerate(progress.track(entries, f"reading {name}"), 1):
        yield _entry_event(key, paths, f"{name}:entry {number}", points)


def _tables(text: str, name: str) -> Iterator[dict[str, Any]]:
    """Several may follow each other, as when both families are written to one file."""
    decoder, position = json.JSONDecoder(), 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        try:
            table, position = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            cause = f"the JSON is broken or cut short at column {error.colno} ({error.msg})"
            raise RuleError(f"{name}:{error.lineno}: {cause}", _EXPECTED) from None
        except (RecursionError, ValueError):
            cause = "the JSON nests too deeply, or has too long a number"
            raise RuleError(f"{name}: {cause}", _EXPECTED) from None
        if not isinstance(table, dict) or not all(isinstance(v, list) for v in table.values()):
            raise RuleError(f"{name}: this JSON is not a GoBGP table", _EXPECTED)
        yield table


def _entry_event(key: str, paths: list[Any], where: str, points: CodePoints) -> Event:
    match = None
    try:
        path = next((path for path in paths if path.get("best")), paths[0])
        if path["nlri"] is None:
            raise RuleError(
                'GoBGP could not decode this rule ("nlri": null), as happens with an IPv6 '
                "prefix offset in the layout of RFC 8956",
                _BETTER_SOURCE,
            )
        attributes = {attribute["type"]: attribute for attribute in reversed(path["attrs"])}
        match = _match(path["nlri"], attributes.get(messages.MP_REACH))
        actions, scope = _effect(attributes, points, vpn=bool(match.distinguisher))
    except RuleError as error:
        fault = error
    except _WRONG_SHAPE:
        fault = RuleError("the entry is not a flowspec path as GoBGP 3 prints it", _EXPECTED)
    else:
        rule = Rule(match.family, match.components, actions, scope, match.distinguisher, where)
        return Announce(rule)
    if match:
        return Refuse(refusal_of(match, where, fault), match.rank)
    return Refuse(Refusal(where, str(fault), text=printable(key[:_LONGEST_KEY])))


def _match(nlri: Any, reach: Any) -> Rule:
    flowspec = (messages.SAFI_FLOWSPEC, messages.SAFI_VPN_FLOWSPEC)
    if not reach or reach["safi"] not in flowspec or reach["afi"] not in tuple(Family):
        raise RuleError("the entry is not an IPv4 or IPv6 flowspec rule", _EXPECTED)
    family, vpn = Family(reach["afi"]), reach["safi"] == messages.SAFI_VPN_FLOWSPEC
    value = _distinguisher(nlri["rd"]) if vpn else b""
    value += b"".join([_component(component, family) for component in nlri["value"]])
    return decode_value(value, family, vpn=vpn)


def _distinguisher(rd: Any) -> bytes:
    layout = int(rd["type"])
    return layout.to_bytes(2) + _target_value(layout, f"{rd['admin']}:{rd['assigned']}")


def _component(component: Any, family: Family) -> bytes:
    kind = fields.FIELD_BY_CODE.get(component["type"])
    if kind is None:
        raise RuleError(f"component type {quoted(str(component['type']))} is unknown")
    if kind.syntax is Syntax.PREFIX:
        offset = f"/{component['offset']}" if component.get("offset") else ""
        prefix, _ = parse_prefix(kind, component["value"]["prefix"] + offset)
        if prefix.family is not family:
            # Go prints an IPv4-mapped IPv6 address as IPv4.
            raise RuleError(f"the {kind.name} prefix is not {family.label}", _BETTER_SOURCE)
        return prefix.octets
    octets = bytearray([kind.code])
    for term in component["value"]:
        octets.append(term["op"])
        octets += term["value"].to_bytes(value_size(term["op"]))
    return bytes(octets)


def _effect(attributes: dict[int, Any], points: CodePoints, *, vpn: bool) -> tuple[Actions, Scope]:
    def octets(code: int, size: int) -> bytes:
        items = attributes[code]["value"] if code in attributes else ()
        return b"".join([_community(item, size) for item in items])

    short = octets(messages.COMMUNITIES, communities.SIZE)
    long = octets(messages.IPV6_COMMUNITIES, communities.IPV6_SIZE)
    try:
        return communities.decode_communities(short, long, vpn=vpn, points=points)
    except communities.MissingNextHopError:
        raise RuleError(
            "it redirects to the BGP next hop (community 0x0800), and GoBGP's JSON loses that "
            "address",
            _BETTER_SOURCE,
        ) from None


def _community(item: Any, size: int) -> bytes:
    """Empty for a community that GoBGP spells out and that means nothing to a flowspec rule."""
    head = bytes((item["type"], item["subtype"]))
    code, value = int.from_bytes(head), item.get("value")
    if "rate" in item:
        octets = head + struct.pack(">Hf", 0, item["rate"])
    elif code == communities.TRAFFIC_ACTION:
        flags = communities.SAMPLE * item["sample"] | communities.CONTINUE * item["terminal"]
        octets = head + flags.to_bytes(6)
    elif code == communities.MARK:
        octets = head + item["value"].to_bytes(6)
    elif isinstance(value, str) and value.endswith("="):  # one that GoBGP does not know
        octets = head[:1] + base64.b64decode(value, validate=True)
    elif head[0] & 0x3F in targets.LAYOUTS and head[1] in (0x02, 0x08, 0x0B, 0x0C, 0x0D):
        octets = head + _target_value(head[0] & 0x3F, item["value"])
    elif head[0] & 0x80:
        raise RuleError(f"GoBGP's form of community {code:#06x} is unknown", _BETTER_SOURCE)
    else:
        return b""
    if len(octets) != size:
        raise RuleError(f"GoBGP's JSON loses part of community {code:#06x}", _BETTER_SOURCE)
    return octets


def _target_value(layout: int, text: str) -> bytes:
    if layout == targets.AS4:
        text = text.replace(":", "L:")
    found, value = targets.encode_target(parse_target(text))
    if found != layout:
        raise RuleError(f"{quoted(text)} does not fit its community type", _BETTER_SOURCE)
    return value
