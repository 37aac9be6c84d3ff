"""UPDATEs as events, for every format that carries them."""

from collections.abc import Iterator

from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.events import (
    Announce,
    Dialect,
    EndOfRib,
    Event,
    Refuse,
    Unicast,
    Warn,
    Withdraw,
)
from fs2kernel.formats.text_writer import refusal_of, unknown_warnings
from fs2kernel.rules.rule import Rule
from fs2kernel.wire.attributes import RESET
from fs2kernel.wire.peering import Peering
from fs2kernel.wire.update import Routes, Update

_OCTETS_SHOWN = 32


def rule_events(update: Update, where: str, peer: str, dialect: Dialect) -> Iterator[Event]:
    older = dialect.older_ipv6_offsets
    if routes := update.withdrawn:
        yield from _withdrawals(routes, peer, older)
        # Plain version 1 rules only: the other kinds of one family end in their own time.
        if update.end_of_rib and not routes.vpn and not routes.version2:
            yield EndOfRib(peer, routes.family)
        if update.fault and not update.announced:
            cause = f"{update.fault.removesuffix(f'; {RESET}')}; {RESET}"
            yield Refuse(Refusal(where, f"the withdrawal is taken, but {cause}"), peer=peer)
    if update.announced:
        yield from _announcements(update, update.announced, where, peer, older)
        for cause in update.attributes.discarded:
            yield Warn(where, f"{cause}, so that attribute is ignored")


def unicast_events(update: Update, where: str, peer: str, peering: Peering) -> Iterator[Event]:
    """Their faults are only warnings: no rule is lost by them."""
    for prefixes in update.unicast:
        try:
            routes = prefixes.split(peering)
        except RuleError as error:
            yield Warn(where, f"unicast routes cannot be read: {error}; {RESET}")
            continue
        fault = prefixes.announced and (update.fault or prefixes.fault)
        if fault:
            yield Warn(where, f"unicast routes count as withdrawn: {fault}")
        path = update.attributes.path if prefixes.announced and not fault else None
        family = prefixes.family
        for address, length, path_id in routes:
            yield Unicast(family, address, length, peer, path, path_id)


def _malformed_key(routes: Routes, value: bytes) -> bytes:
    """No rule's rank starts with a zero."""
    return bytes((0, routes.family, routes.vpn, routes.version2)) + value


def _withdrawals(routes: Routes, peer: str, older: bool) -> Iterator[Event]:
    for path_id, value in routes.entries:
        try:
            key = routes.decode(value, older).rank
        except RuleError:
            key = _malformed_key(routes, value)
        yield Withdraw(key, peer, path_id)


def _announcements(
    update: Update, routes: Routes, where: str, peer: str, older: bool
) -> Iterator[Event]:
    fault = None
    try:
        actions, scope = update.actions_for(routes)
    except RuleError as error:
        fault = error
    for path_id, value in routes.entries:
        try:
            match = routes.decode(value, older)
        except RuleError as error:
            key = _malformed_key(routes, value)
            name = _nlri_name(value) if routes.version2 else None
            refusal = Refusal(where, str(error), text=name)
        else:
            if fault is None:
                rule = Rule(
                    match.family,
                    match.components,
                    actions,
                    scope,
                    match.distinguisher,
                    where,
                    match.version2,
                )
                yield Announce(rule, peer, update.attributes.path, path_id)
                for warning in unknown_warnings(rule.version2) if rule.version2 else ():
                    yield Warn(where, f"rule {rule.id}: {warning}")
                continue
            key, refusal = match.rank, refusal_of(match, where, fault)
        yield Refuse(refusal, key, peer, path_id=path_id, chain=routes.chain(value))


def _nlri_name(value: bytes) -> str:
    return f"NLRI {value[:_OCTETS_SHOWN].hex()}{'...' * (len(value) > _OCTETS_SHOWN)}"
