"""The refusals that depend on one rule alone."""

from fs2kernel.formats.chains import chain_of
from fs2kernel.lower.lint import covers_nearly_everything
from fs2kernel.lower.program import Lowerer
from fs2kernel.rib.changes import Fault
from fs2kernel.rib.guards import GUARD_CHAIN
from fs2kernel.rib.policy import ActionKind, Network, PeerPolicy
from fs2kernel.rules import fields
from fs2kernel.rules.actions import GUARD_GROUP, Actions
from fs2kernel.rules.components import Prefix
from fs2kernel.rules.rule import Rule

_WIDEST_SHARE = 0.45  # under a half, or two rules would cover everything
_NARROW_BITS = 8  # a prefix this long settles it, without lowering the rule
_NEAR_ZERO_BYTES = 125_000
_NEAR_ZERO_PACKETS = 1000


def screen(rule: Rule, policy: PeerPolicy, *, guards: bool) -> Fault | None:
    if chain_of(rule) == GUARD_CHAIN or rule.actions.group.number == GUARD_GROUP.number:
        return Fault("reserved", "its chain or group is reserved for the guards")
    if guards and _is_too_wide(rule):
        reason = f"it would stop nearly all {rule.family.label} traffic; name a destination"
        return Fault("too-wide", reason)
    if policy.destinations is not None and not _lies_within(rule, policy.destinations):
        return Fault("destination", "its destination is not within this peer's allowed prefixes")
    if policy.actions is not None and (others := _kinds(rule.actions) - policy.actions):
        return Fault("action", f"this peer may not use {' or '.join(sorted(others))}")
    return None


def destination_of(rule: Rule) -> Prefix | None:
    """With an offset, it is no prefix in the sense of routing."""
    first = rule.components[0]
    if isinstance(first, Prefix) and first.kind is fields.DESTINATION and not first.offset:
        return first
    return None


def _is_too_wide(rule: Rule) -> bool:
    for part in rule.components:
        if isinstance(part, Prefix) and part.length - part.offset >= _NARROW_BITS:
            return False
    octets, packets = rule.actions.byte_rate, rule.actions.packet_rate
    starves = (octets is not None and octets <= _NEAR_ZERO_BYTES) or (
        packets is not None and packets <= _NEAR_ZERO_PACKETS
    )
    return starves and covers_nearly_everything(Lowerer().lower(rule), _WIDEST_SHARE)


def _lies_within(rule: Rule, networks: tuple[Network, ...]) -> bool:
    prefix = destination_of(rule)
    return prefix is not None and any(
        network.version == rule.family.version
        and network.prefixlen <= prefix.length
        and prefix.address & int(network.netmask) == int(network.network_address)
        for network in networks
    )


def _kinds(actions: Actions) -> set[ActionKind]:
    limits = actions.byte_rate is not None or actions.packet_rate is not None
    used = {
        ActionKind.DISCARD: actions.discards,
        ActionKind.RATE_LIMIT: limits and not actions.discards,
        ActionKind.MARK: actions.dscp is not None,
        ActionKind.REDIRECT: actions.redirects,
        ActionKind.SAMPLE: actions.sample,
        ActionKind.APN: actions.apn is not None,
    }
    return {kind for kind, present in used.items() if present} or {ActionKind.ACCEPT}
