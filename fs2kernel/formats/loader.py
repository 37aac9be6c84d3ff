"""From files to a rule set: decode, detect the format, read, fold."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module

from fs2kernel.errors import UsageError
from fs2kernel.formats.decoding import clean_text
from fs2kernel.formats.detection import detect_format
from fs2kernel.formats.events import Dialect, Event, Warn
from fs2kernel.formats.table import Table
from fs2kernel.formats.words import printable, quoted
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.rule import RuleSet
from fs2kernel.wire.codepoints import checked

# The module and function of each reader. Only the one in use is imported.
_TEXT_READERS = {
    "text": ("text_reader", "read_text"),
    "hex": ("hex_reader", "read_hex"),
    "gobgp-json": ("gobgp_json", "read_gobgp_json"),
    "gobgp-text": ("gobgp_text", "read_gobgp_text"),
    "exabgp": ("exabgp_config", "read_exabgp"),
    "bird": ("bird", "read_bird"),
    "frr": ("frr", "read_frr"),
    "frr-json": ("frr", "read_frr_json"),
    "fastnetmon": ("fastnetmon", "read_fastnetmon"),
}
_LOGS = ("exabgp-json", "gobgp-monitor")
_BINARY_READERS = {
    "pcap": ("bgp_pcap", "read_bgp_pcap"),
    "bmp": ("bmp", "read_bmp"),
    "mrt": ("mrt", "read_mrt"),
}
FORMATS = (*_TEXT_READERS, *_LOGS, *_BINARY_READERS)
_HEADER_SIZE = 32  # each binary format has a zero octet this early


def load_rules(
    paths: Sequence[str | os.PathLike[str]],
    format: str | None = None,
    *,
    before_peer_loss: bool = False,
    code_points: CodePoints = DEFAULT_CODE_POINTS,
    older_ipv6_offsets: bool = False,
) -> RuleSet:
    """One table from all the files, in their order; "-" is standard input.

    A bad rule is listed in `refused`. Only a file that cannot be read at all raises.
    """
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    files = (_read_file(os.fspath(path)) for path in paths)
    return _fold(files, format, before_peer_loss, Dialect(code_points, older_ipv6_offsets))


def read_rules(
    data: str | bytes,
    name: str = "<text>",
    format: str | None = None,
    *,
    before_peer_loss: bool = False,
    code_points: CodePoints = DEFAULT_CODE_POINTS,
    older_ipv6_offsets: bool = False,
) -> RuleSet:
    dialect = Dialect(code_points, older_ipv6_offsets)
    return _fold([(data, printable(name))], format, before_peer_loss, dialect)


def _fold(
    inputs: Iterable[tuple[str | bytes, str]],
    format: str | None,
    before_peer_loss: bool,
    dialect: Dialect,
) -> RuleSet:
    if format is not None and format not in FORMATS:
        raise UsageError(f"unknown format {quoted(format)}", f"use one of: {', '.join(FORMATS)}")
    checked(dialect.points)
    table = Table()
    for data, name in inputs:
        if not table.fold(_events(data, name, format, dialect)):
            table.fold([Warn(name, "it holds no rules")])
    return table.finish(before_peer_loss=before_peer_loss)


def _events(data: str | bytes, name: str, format: str | None, dialect: Dialect) -> Iterator[Event]:
    format = format or _binary_format(data)
    if format in _BINARY_READERS:
        if isinstance(data, str):
            raise UsageError(f"{name}: {format} is a binary format", "give bytes, not a string")
        module, function = _BINARY_READERS[format]
    else:
        data = clean_text(data, name)
        format = format or detect_format(data)
        if format in _LOGS:
            from fs2kernel.formats.streams import read_lines

            return read_lines(format, data, name, dialect)
        module, function = _TEXT_READERS[format]
    read = getattr(import_module(f"{__package__}.{module}"), function)
    events: Iterator[Event] = read(data, name, dialect)
    return events


def _binary_format(data: str | bytes) -> str | None:
    if isinstance(data, bytes) and 0 in data[:_HEADER_SIZE]:
        for format, (module, _) in _BINARY_READERS.items():
            if import_module(f"{__package__}.{module}").looks_like(data):
                return format
    return None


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
