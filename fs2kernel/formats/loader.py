"""From files to a rule set: decode, detect the format, read, fold."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

from fs2kernel.errors import UsageError
from fs2kernel.formats.decoding import clean_text
from fs2kernel.formats.events import Event, Warn
from fs2kernel.formats.gobgp_json import read_gobgp_json
from fs2kernel.formats.hex_reader import read_hex
from fs2kernel.formats.table import Table
from fs2kernel.formats.text_reader import read_text
from fs2kernel.formats.words import printable, quoted
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.rule import RuleSet
from fs2kernel.wire.codepoints import checked

_READERS: dict[str, Callable[[str, str, CodePoints], Iterator[Event]]] = {
    "text": read_text,
    "hex": read_hex,
    "gobgp-json": read_gobgp_json,
}
FORMATS = tuple(_READERS)

_FIRST_CONTENT = re.compile(r"^[^\S\n]*+([^#\s])", re.MULTILINE)
# How the first line that is no comment starts. Anything else is text.
_OPENINGS = {
    "hex": re.compile(r"(0x)?([0-9a-f]{2}[ \t:]?){8}", re.IGNORECASE),
    "gobgp-json": re.compile(r'\{|\[\s*[{\["\]]'),
}


def load_rules(
    paths: Sequence[str | os.PathLike[str]],
    format: str | None = None,
    *,
    before_peer_loss: bool = False,
    code_points: CodePoints = DEFAULT_CODE_POINTS,
) -> RuleSet:
    """One table from all the files, in their order; "-" is standard input.

    A bad rule is listed in `refused`. Only a file that cannot be read at all raises.
    """
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    return _fold(
        (_read_file(os.fspath(path)) for path in paths), format, before_peer_loss, code_points
    )


def read_rules(
    data: str | bytes,
    name: str = "<text>",
    format: str | None = None,
    *,
    before_peer_loss: bool = False,
    code_points: CodePoints = DEFAULT_CODE_POINTS,
) -> RuleSet:
    return _fold([(data, printable(name))], format, before_peer_loss, code_points)


def detect_format(text: str) -> str:
    if content := _FIRST_CONTENT.search(text):
        for format, opening in _OPENINGS.items():
            if opening.match(text, content.start(1)):
                return format
    return "text"


def _fold(
    inputs: Iterable[tuple[str | bytes, str]],
    format: str | None,
    before_peer_loss: bool,
    points: CodePoints,
) -> RuleSet:
    if format is not None and format not in _READERS:
        raise UsageError(f"unknown format {quoted(format)}", f"use one of: {', '.join(FORMATS)}")
    checked(points)
    table = Table()
    for data, name in inputs:
        text = clean_text(data, name)
        events = _READERS[format or detect_format(text)](text, name, points)
        table.fold([next(events, Warn(name, "it holds no rules"))])
        table.fold(events)
    return table.finish(before_peer_loss=before_peer_loss)


def _read_file(path: str) -> tuple[bytes, str]:
    name = "<stdin>" if path == "-" else printable(path)
    try:
        if path == "-":
            if sys.stdin is None:
                raise UsageError("cannot read <stdin>: it is closed")
            return sys.stdin.buffer.read(), name
        with open(path, "rb") as file:
            return file.read(), name
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"cannot read {name}: {cause}") from None
