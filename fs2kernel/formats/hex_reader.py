"""The hex format: one whole BGP message a line. A file is one peer's session."""

import re
from collections.abc import Iterator

from fs2kernel import progress
from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Event, Refuse
from fs2kernel.formats.updates import message_events
from fs2kernel.formats.words import quoted
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.wire.messages import split_messages

_NOT_HEX = re.compile(r"[^0-9a-fA-F]+")


def read_hex(text: str, name: str, points: CodePoints = DEFAULT_CODE_POINTS) -> Iterator[Event]:
    for number, line in enumerate(progress.track(text.split("\n"), f"reading {name}"), 1):
        where = f"{name}:{number}"
        try:
            messages = split_messages(_octets(line))
        except RuleError as error:
            fix = "each line must be one whole BGP message in hex"
            yield Refuse(Refusal(where, f"{error}; {fix}"))
            continue
        for message in messages:
            yield from message_events(message, where, name, points)


def _octets(line: str) -> bytes:
    digits = "".join(line.partition("#")[0].replace(":", "").split()).lower().removeprefix("0x")
    try:
        return bytes.fromhex(digits)
    except ValueError:
        if stray := _NOT_HEX.search(digits):
            raise RuleError(f"{quoted(stray[0])} is not hex") from None
        raise RuleError("the number of hex digits is odd") from None
