"""The framing of netfilter's netlink messages."""

import os
import socket
import struct
from collections.abc import Iterator

ENDINGS = (2, 3)  # an error or acknowledgement, and the end of a dump
_NETLINK_NETFILTER = 12
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")


def connect() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)


def request(kind: int, flags: int, family: int, resource: int, body: bytes) -> bytes:
    body = struct.pack("!BxH", family, resource) + body
    return _HEADER.pack(_HEADER.size + len(body), kind, flags, 1, 0) + body


def messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The kind, flags and payload of each."""
    at = 0
    while at < len(data):
        length, kind, flags, _, _ = _HEADER.unpack_from(data, at)
        yield kind, flags, data[at + _HEADER.size : at + length]
        at += length + -length % 4


def raise_error(ending: bytes) -> None:
    if code := -struct.unpack_from("=i", ending)[0]:
        raise OSError(code, os.strerror(code))


def attribute(kind: int, value: str | bytes) -> bytes:
    data = value.encode() + b"\0" if isinstance(value, str) else value
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        if length < _ATTRIBUTE.size:
            break
        found[kind & 0x3FFF] = data[at + _ATTRIBUTE.size : at + length]
        at += length + -length % 4
    return found


def text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")
