"""A packet in words: the keywords of rule text with one value each, or tcpdump's shorthand.

destination 192.0.2.10 protocol udp source-port 53 packet-length 600
udp 198.51.100.7:53 > 192.0.2.10:4000 length 600
"""

import re
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address

from fs2kernel.errors import Fs2KernelError, UsageError
from fs2kernel.formats import names
from fs2kernel.formats.decoding import clean_text
from fs2kernel.formats.text_masks import parse_apn_match
from fs2kernel.formats.words import as_number, parse_number, quoted, unknown_word
from fs2kernel.rules import fields
from fs2kernel.rules.actions import ApnHeader
from fs2kernel.rules.apn import ApnId
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Carrier, Family, Field, Fragment, Syntax
from fs2kernel.rules.packet import EXTENSION_HEADERS
from fs2kernel.traffic.frames import Values, build_frame

_KEYWORDS = {field.name: field for field in fields.FIELDS if field is not fields.PORT} | {
    "src": fields.SOURCE,
    "dst": fields.DESTINATION,
    "proto": fields.PROTOCOL,
    "sport": fields.SOURCE_PORT,
    "dport": fields.DESTINATION_PORT,
    "port": fields.DESTINATION_PORT,
    "flags": fields.TCP_FLAGS,
    "len": fields.PACKET_LENGTH,
    "length": fields.PACKET_LENGTH,
}
_PROTOCOLS = names.PROTOCOLS | names.PROTOCOL_ALIASES
_PORT_OF = {fields.SOURCE: fields.SOURCE_PORT, fields.DESTINATION: fields.DESTINATION_PORT}
_HEX_FRAME = re.compile(r"(?:[0-9a-f]{2}){14,}")
_ENDPOINT = re.compile(r"\[(.+)\](?::(\w+))?|([^:]+):(\w+)")
_ARROW = re.compile(r"->|>")
_EXAMPLE = "describe it like this: udp 198.51.100.7:53 > 192.0.2.10:4000 length 600"


def described_frame(
    text: str, points: CodePoints = DEFAULT_CODE_POINTS, trailer: bytes = b""
) -> bytes:
    """`text` may also be a whole Ethernet frame in hex."""
    try:
        digits = "".join(text.lower().split()).removeprefix("0x")
        if _HEX_FRAME.fullmatch(digits):
            return bytes.fromhex(digits)
        return build_frame(*_parse_description(text), points, trailer)
    except Fs2KernelError as error:
        raise UsageError(f"packet {quoted(text)}: {error.message}", error.fix) from None


def _parse_description(text: str) -> tuple[Family, Values, ApnId | None]:
    spaced = _ARROW.sub(" > ", re.sub("[=,]", " ", clean_text(text, "packet").lower()))
    return _Description(deque(spaced.split())).read()


class _Description:
    def __init__(self, words: deque[str]) -> None:
        self._words = words
        self._families: set[Family] = set()
        self._values: dict[Field, int] = {}
        self._apn: ApnId | None = None

    def read(self) -> tuple[Family, Values, ApnId | None]:
        if not self._words:
            raise UsageError("it is empty", _EXAMPLE)
        while self._words:
            self._read_item(self._words.popleft())
        if len(self._families) > 1:
            raise UsageError("it is both IPv4 and IPv6")
        family = min(self._families, default=Family.IPV4)
        self._settle_protocol(family)
        self._check_fragment(family)
        return family, self._values, self._apn

    def _read_item(self, word: str) -> None:
        if field := _KEYWORDS.get(word):
            self._read_value(field, self._next(word))
        elif word == fields.APN_ID.name:
            self._read_apn_id(self._next(word))
        elif word == ">":
            self._read_endpoint(fields.DESTINATION, self._next(word))
        elif word in _PROTOCOLS:
            self._set(fields.PROTOCOL, _PROTOCOLS[word])
        elif word in names.FAMILIES:
            self._families.add(names.FAMILIES[word])
        elif self._words and self._words[0] == ">":
            self._read_endpoint(fields.SOURCE, word)
        elif not word[0].isalpha():
            raise UsageError(f"{quoted(word)} is out of place: a field has one value", _EXAMPLE)
        elif word != "match":
            known = [*_KEYWORDS, fields.APN_ID.name, *names.FAMILIES, "tcp", "udp", "icmp"]
            raise unknown_word("word", word, known)

    def _next(self, keyword: str) -> str:
        if not self._words:
            raise UsageError(f"{quoted(keyword)} needs a value")
        return self._words.popleft()

    def _read_value(self, field: Field, word: str) -> None:
        if field.syntax is Syntax.PREFIX:
            self._read_endpoint(field, word)
        elif field is fields.PROTOCOL and word[0].isalpha():
            self._set(field, _look_up("protocol", word, _PROTOCOLS))
        elif field.syntax is Syntax.BITMASK and as_number(word) is None:
            self._set(field, _named_bits(field, word))
        else:
            self._set(field, parse_number(word, field.name, (1 << field.bits) - 1))
        if len(field.families) == 1:
            self._families.update(field.families)

    def _read_apn_id(self, word: str) -> None:
        if self._apn:
            raise UsageError("it has two APN IDs", "give the whole frame in hex")
        if "/" in word:
            raise UsageError(f"{quoted(word)} is not one APN ID", "leave out the mask")
        given, _ = parse_apn_match(fields.APN_ID, word)
        header = ApnHeader.DESTINATION_OPTIONS
        if self._words and self._words[0] == "in":
            name = self._next(self._words.popleft())
            header = ApnHeader(_look_up("header", name, names.APN_HEADERS))
        self._apn = ApnId(given.value, given.size, header, 0)
        self._families.add(Family.IPV6)

    def _read_endpoint(self, field: Field, word: str) -> None:
        host, port = word, None
        if found := _ENDPOINT.fullmatch(word):
            host, port = found[1] or found[3], found[2] or found[4]
        try:
            address = ip_address(host.removesuffix("/128" if ":" in host else "/32"))
        except ValueError:
            raise UsageError(f"{quoted(word)} is not one IP address") from None
        self._families.add(Family.IPV4 if address.version == 4 else Family.IPV6)
        self._set(field, int(address))
        if port:
            self._read_value(_PORT_OF[field], port)

    def _set(self, field: Field, value: int) -> None:
        if self._values.setdefault(field, value) != value:
            raise UsageError(f"it has two values for {field.name}")

    def _settle_protocol(self, family: Family) -> None:
        carriers = {field.carrier: field for field in self._values if field.carrier}
        implied = [kind.protocols(family)[0] for kind in carriers if kind is not Carrier.PORTS]
        protocol = self._values.setdefault(fields.PROTOCOL, implied[0] if implied else fields.UDP)
        if family is Family.IPV6 and protocol in EXTENSION_HEADERS:
            raise UsageError(f"{protocol} is an extension header", "give the whole frame in hex")
        for carrier, field in carriers.items():
            if protocol not in (allowed := carrier.protocols(family)):
                choices = [name for name, number in names.PROTOCOLS.items() if number in allowed]
                raise UsageError(f"{field.name} needs protocol {' or '.join(choices)}")

    def _check_fragment(self, family: Family) -> None:
        bits = self._values.get(fields.FRAGMENT, 0)
        later = bits & (Fragment.IS | Fragment.LAST)
        if later and bits & Fragment.FIRST:
            raise UsageError("a first fragment is neither is-fragment nor last-fragment")
        if family is Family.IPV6 and bits & Fragment.DONT:
            raise UsageError("IPv6 has no dont-fragment bit")
        if later and (field := next((item for item in self._values if item.carrier), None)):
            raise UsageError(f"a later fragment has no {field.name}", "use first-fragment")


def _named_bits(field: Field, word: str) -> int:
    table = names.FRAGMENT_BITS if field is fields.FRAGMENT else names.TCP_FLAG_NAMES
    if field is fields.TCP_FLAGS:
        with suppress(KeyError):
            return sum({names.TCP_FLAG_LETTERS[letter] for letter in word.upper()})
    return sum({_look_up(f"{field.name} bit", part, table) for part in word.split("+")})


def _look_up(what: str, word: str, table: Mapping[str, int]) -> int:
    if word not in table:
        raise unknown_word(what, word, table)
    return table[word]
