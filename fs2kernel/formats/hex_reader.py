"""The hex format: one whole BGP message a line. A file is one peer's session."""

import re
from collections.abc import Iterator

from fs2kernel import progress
from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Dialect, Event, Refuse
from fs2kernel.formats.sessions import DEFAULT_DIALECT, Session
from fs2kernel.formats.words import quoted
from fs2kernel.wire.messages import split_messages

_NOT_HEX = re.compile(r"[^0-9a-fA-F]+")


def read_hex(text: str, name: str, dialect: Dialect = DEFAULT_DIALECT) -> Iterator[Event]:
    session = Session(name, dialect)
    for number, line in enumerate(progress.track(text.split("\n"), f"reading {name}"), 1):
        yield from line_events(line, f"{name}:{number}", session)


def line_events(line: str, where: str, session: Session) -> Iterator[Event]:
    try:
        messages = split_messages(_octets(line))
    except RuleError as error:
        yield Refuse(Refusal(where, f"{error}; each line must be one whole BGP message in hex"))
        return
    for message in messages:
        yield from session.events(message, where)


def _octets(line: str) -> bytes:
    digits = "".join(line.partition("#")[0].replace(":", "").split()).lower().removeprefix("0x")
    try:
        return bytes.fromhex(digits)
    except ValueError:
        if stray := _NOT_HEX.search(digits):
            raise RuleError(f"{quoted(stray[0])} is not hex") from None
        raise RuleError("the number of hex digits is odd") from None
