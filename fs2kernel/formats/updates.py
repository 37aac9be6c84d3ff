"""BGP messages as events, for every format that carries them whole."""

from collections.abc import Iterator

from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import Announce, Event, PeerLoss, Refuse, Warn, Withdraw
from fs2kernel.formats.text_writer import refusal_of, unknown_warnings
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.rules.rule import Rule
from fs2kernel.wire import messages
from fs2kernel.wire.messages import Message, Routes, Update

_OCTETS_SHOWN = 32
_NOTIFICATIONS = {
    1: "message header error",
    2: "OPEN error",
    3: "UPDATE error",
    4: "hold timer expired",
    5: "state machine error",
    6: "cease",
}


def message_events(message: Message, where: str, peer: str, points: CodePoints) -> Iterator[Event]:
    if message.kind == messages.NOTIFICATION:
        code = int.from_bytes(message.body[:1])
        yield PeerLoss(where, f"NOTIFICATION: {_NOTIFICATIONS.get(code, f'code {code}')}", peer)
    elif message.kind == messages.OPEN:
        yield PeerLoss(where, "a new session was opened", peer)
    elif message.kind == messages.UPDATE:
        try:
            update = messages.decode_update(message.body, points)
        except RuleError as error:
            yield Refuse(Refusal(where, f"the UPDATE cannot be read: {error}"))
            return
        if update.withdrawn:
            yield from _withdrawals(update.withdrawn, peer)
        if update.announced:
            yield from _announcements(update, update.announced, where, peer)


def _malformed_key(routes: Routes, value: bytes) -> bytes:
    """No rule's rank starts with a zero."""
    return bytes((0, routes.family, routes.vpn, routes.version2)) + value


def _withdrawals(routes: Routes, peer: str) -> Iterator[Event]:
    for value in routes.values:
        try:
            yield Withdraw(routes.decode(value).rank, peer)
        except RuleError:
            yield Withdraw(_malformed_key(routes, value), peer)


def _announcements(update: Update, routes: Routes, where: str, peer: str) -> Iterator[Event]:
    fault = None
    try:
        actions, scope = update.actions_for(routes)
    except RuleError as error:
        fault = error
    for value in routes.values:
        chain = routes.chain(value)
        try:
            match = routes.decode(value)
        except RuleError as error:
            refusal = Refusal(
                where, str(error), text=_nlri_name(value) if routes.version2 else None
            )
            yield Refuse(refusal, _malformed_key(routes, value), peer, chain)
            continue
        if fault:
            yield Refuse(refusal_of(match, where, fault), match.rank, peer, chain)
        else:
            rule = Rule(
                match.family,
                match.components,
                actions,
                scope,
                match.distinguisher,
                where,
                match.version2,
            )
            yield Announce(rule, peer)
            for warning in unknown_warnings(rule.version2) if rule.version2 else ():
                yield Warn(where, f"rule {rule.id}: {warning}")


def _nlri_name(value: bytes) -> str:
    return f"NLRI {value[:_OCTETS_SHOWN].hex()}{'...' * (len(value) > _OCTETS_SHOWN)}"
