"""The messages that one peer sends over a BGP session, as events."""

from collections.abc import Iterator
from contextlib import suppress

from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Dialect, Event, PeerLoss, Refuse, Warn
from fs2kernel.formats.updates import rule_events, unicast_events
from fs2kernel.wire.attributes import RESET
from fs2kernel.wire.messages import NOTIFICATION, OPEN, UPDATE, Message
from fs2kernel.wire.peering import UNKNOWN_PEERING, Open, Peering, decode_open, negotiate
from fs2kernel.wire.update import decode_update

DEFAULT_DIALECT = Dialect()

_NOTIFICATIONS = {
    1: "message header error",
    2: "OPEN error",
    3: "UPDATE error",
    4: "hold timer expired",
    5: "state machine error",
    6: "cease",
}


class Session:
    """`peering` follows the OPENs, and may be set by a format that knows better.

    PeerUp is left to the caller, who knows the addresses.
    """

    def __init__(
        self,
        peer: str,
        dialect: Dialect = DEFAULT_DIALECT,
        *,
        external: bool | None = None,
        unicast: bool = True,
    ) -> None:
        self.peer = peer
        self.peering: Peering = UNKNOWN_PEERING._replace(external=external)
        self.open: Open | None = None  # the peer's
        self.unicast = unicast  # whether unicast routes are wanted
        self._dialect = dialect
        self._external = external
        self._local_open: Open | None = None
        self._heard = False

    def events(self, message: Message, where: str) -> Iterator[Event]:
        """For a message from the peer."""
        if message.kind == UPDATE:
            self._heard = True
            try:
                update = decode_update(message.body, self._dialect.points, self.peering)
            except RuleError as error:
                cause = f"the UPDATE cannot be read: {error}; {RESET}"
                yield Refuse(Refusal(where, cause), peer=self.peer)
                return
            yield from rule_events(update, where, self.peer, self._dialect)
            if update.unicast and self.unicast:
                yield from unicast_events(update, where, self.peer, self.peering)
        elif message.kind == NOTIFICATION:
            self._heard = False
            yield PeerLoss(where, notification_text(message.body), self.peer)
        elif message.kind == OPEN:
            if self._heard:
                yield PeerLoss(where, "a new session was opened", self.peer)
            self._heard, self.open = False, None
            try:
                self.open = decode_open(message.body)
            except RuleError as error:
                yield Warn(where, f"{error}, so its capabilities are not known")
            self._negotiate()

    def sent(self, message: Message) -> None:
        """For a message to the peer. Only its OPEN matters, before or after the peer's own."""
        if message.kind == OPEN:
            self._local_open = None
            with suppress(RuleError):
                self._local_open = decode_open(message.body)
            self._negotiate()

    def _negotiate(self) -> None:
        self.peering = negotiate(self.open, self._local_open)
        if self._external is not None:
            self.peering = self.peering._replace(external=self._external)


def notification_text(body: bytes) -> str:
    code = int.from_bytes(body[:1])
    return f"NOTIFICATION: {_NOTIFICATIONS.get(code, f'code {code}')}"
