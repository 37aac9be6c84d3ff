"""A BMP station (RFC 7854): routers connect to it, and it never sends."""

import selectors
import socket
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv6Address, ip_address

from fs2kernel.errors import UsageError
from fs2kernel.formats.bmp import BmpReader
from fs2kernel.formats.events import Dialect, Event, Warn
from fs2kernel.hook.source import Emit
from fs2kernel.rib.policy import Network
from fs2kernel.rules.actions import Address

MOST_CONNECTIONS = 64
_CHUNK = 1 << 16
_STOP_CHECK = 0.2  # seconds
# BMP has no keepalive of its own. With these, a sender that vanishes is noticed in a minute.
_KEEPALIVE = {socket.TCP_KEEPIDLE: 30, socket.TCP_KEEPINTVL: 10, socket.TCP_KEEPCNT: 3}


class BmpSource:
    def __init__(
        self, dialect: Dialect, listen: tuple[str, int], senders: Sequence[Network], unicast: bool
    ) -> None:
        """Listens at once, so that a sender may connect as soon as the hook is ready."""
        self._dialect, self._senders, self._unicast = dialect, senders, unicast
        self._stopped = False
        self._readers: dict[socket.socket, tuple[str, BmpReader]] = {}
        self._selector = selectors.DefaultSelector()
        family = socket.AF_INET6 if ":" in listen[0] else socket.AF_INET
        try:
            self._listener = socket.create_server(
                listen, family=family, dualstack_ipv6=listen[0] == "::"
            )
        except OSError as error:
            message = f"cannot listen for BMP: {error.strerror}"
            raise UsageError(message, "choose another address with --listen") from None
        self._listener.setblocking(False)

    def stop(self) -> None:
        self._stopped = True

    def run(self, emit: Emit) -> None:
        self._selector.register(self._listener, selectors.EVENT_READ, self._listener)
        try:
            while not self._stopped:
                for key, _ in self._selector.select(_STOP_CHECK):
                    emit(self._accept() if key.data is self._listener else self._read(key.data))
        finally:
            for opened in (*self._readers, self._listener):
                opened.close()
            self._selector.close()

    def _accept(self) -> list[Event]:
        try:
            connection, (host, *_) = self._listener.accept()
        except OSError:  # gone again before it was accepted
            return []
        sender = _plain_address(host)
        name = f"BMP from {sender}"
        if objection := self._objection(sender):
            connection.close()
            return [Warn(name, f"connection refused: {objection}")]
        connection.setblocking(False)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            connection.setsockopt(socket.IPPROTO_TCP, option, value)
        self._readers[connection] = name, BmpReader(name, self._dialect, unicast=self._unicast)
        self._selector.register(connection, selectors.EVENT_READ, connection)
        return []

    def _objection(self, sender: Address) -> str | None:
        if not any(sender in network for network in self._senders):
            return "this sender is not allowed; add it with --allow-sender"
        if len(self._readers) >= MOST_CONNECTIONS:
            return f"{MOST_CONNECTIONS} are open already"
        return None

    def _read(self, connection: socket.socket) -> list[Event]:
        name, reader = self._readers[connection]
        events: list[Event] = []
        try:
            if data := connection.recv(_CHUNK):
                events = reader.feed(data)
                if not reader.closed:
                    return events
        except BlockingIOError:
            return []
        except OSError as error:
            events.append(Warn(name, f"connection closed: {error}"))
        self._selector.unregister(connection)
        del self._readers[connection]
        with suppress(OSError):
            connection.close()
        return events + reader.lost()


def _plain_address(host: str) -> Address:
    address = ip_address(host.partition("%")[0])
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address
