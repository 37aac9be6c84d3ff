"""BGP messages as events, for every format that carries them whole."""

from collections.abc import Iterator

from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Announce, Event, PeerLoss, Refuse, Withdraw
from fs2kernel.formats.text_writer import refusal_of
from fs2kernel.rules.rule import Rule
from fs2kernel.wire import messages
from fs2kernel.wire.messages import Message, Routes, Update
from fs2kernel.wire.nlri import decode_value

_NOTIFICATIONS = {
    1: "message header error",
    2: "OPEN error",
    3: "UPDATE error",
    4: "hold timer expired",
    5: "state machine error",
    6: "cease",
}


def message_events(message: Message, where: str, peer: str) -> Iterator[Event]:
    if message.kind == messages.NOTIFICATION:
        code = int.from_bytes(message.body[:1])
        yield PeerLoss(where, f"NOTIFICATION: {_NOTIFICATIONS.get(code, f'code {code}')}", peer)
    elif message.kind == messages.OPEN:
        yield PeerLoss(where, "a new session was opened", peer)
    elif message.kind == messages.UPDATE:
        try:
            update = messages.decode_update(message.body)
        except RuleError as error:
            yield Refuse(Refusal(where, f"the UPDATE cannot be read: {error}"))
            return
        if update.withdrawn:
            yield from _withdrawals(update.withdrawn, peer)
        if update.announced:
            yield from _announcements(update, update.announced, where, peer)


def _malformed_key(routes: Routes, value: bytes) -> bytes:
    """No rule's rank starts with a zero."""
    return bytes((0, routes.family, routes.vpn)) + value


def _withdrawals(routes: Routes, peer: str) -> Iterator[Event]:
    for value in routes.values:
        try:
            yield Withdraw(decode_value(value, routes.family, vpn=routes.vpn).rank, peer)
        except RuleError:
            yield Withdraw(_malformed_key(routes, value), peer)


def _announcements(update: Update, routes: Routes, where: str, peer: str) -> Iterator[Event]:
    fault = None
    try:
        actions, scope = update.actions_for(routes)
    except RuleError as error:
        fault = error
    for value in routes.values:
        try:
            match = decode_value(value, routes.family, vpn=routes.vpn)
        except RuleError as error:
            yield Refuse(Refusal(where, str(error)), _malformed_key(routes, value), peer)
            continue
        if fault:
            yield Refuse(refusal_of(match, where, fault), match.rank, peer)
        else:
            rule = Rule(match.family, match.components, actions, scope, match.distinguisher, where)
            yield Announce(rule, peer)
