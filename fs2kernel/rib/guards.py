"""The accept rules that run ahead of all others."""

from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv6Address, IPv6Network, ip_network

from fs2kernel.errors import Refusal
from fs2kernel.formats.events import PeerUp
from fs2kernel.rib.best_path import address_named
from fs2kernel.rib.changes import Change, Journal, Rejected
from fs2kernel.rib.policy import BgpSession, Network, Policy
from fs2kernel.rules import fields
from fs2kernel.rules.actions import GUARD_GROUP, Actions, Address
from fs2kernel.rules.components import Bits, Compare, Component, Prefix, Term, TermList
from fs2kernel.rules.components import smallest_size as size_of
from fs2kernel.rules.fields import Family, Field, Fragment
from fs2kernel.rules.rule import Rule, Version2

GUARD_CHAIN = 0xFFFFFFFF
MOST_SESSIONS = 256  # of those learned from the feed

_ROUTER_SOLICITATION, _ROUTER_ADVERTISEMENT, _REDIRECT = 133, 134, 137
_NEIGHBOUR_TYPES = (135, 136)
_LONGEST_NEIGHBOUR_MESSAGE = 256
_LONGEST_ROUTER_MESSAGE = 1500


class Guards:
    def __init__(self, policy: Policy, journal: Journal) -> None:
        self._enabled, self._journal = policy.guards, journal
        self._uses: Counter[bytes] = Counter()  # two sessions may need the same rule
        self._learned: dict[BgpSession, str | None] = {}  # its peer, until that is lost
        for network in policy.protect:
            self._add(_protect_rules(network))
        if policy.guards:
            self._add(_discovery_rules())
            for session in policy.sessions:
                self._add(_session_rules(session))

    @property
    def count(self) -> int:
        return len(self._uses)

    def peer_up(self, event: PeerUp) -> None:
        address = event.address or address_named(event.peer)
        if not self._enabled or address is None or address.is_unspecified:
            return
        session = BgpSession(address, event.local_address, event.port)
        if session not in self._learned:
            if len(self._learned) >= MOST_SESSIONS and not self._evict():
                reason = f"the session with {address} is not guarded: {MOST_SESSIONS} others are"
                self._journal.report(Rejected("guard", Refusal(event.where, reason), event.peer))
                return
            self._add(_session_rules(session), event.peer)
        self._learned[session] = event.peer

    def peer_lost(self, peer: str) -> None:
        """Its guards stay, so that it can come back, until their room is needed."""
        for session in [session for session, name in self._learned.items() if name == peer]:
            del self._learned[session]
            self._learned[session] = None

    def _evict(self) -> bool:
        session = next((item for item, peer in self._learned.items() if peer is None), None)
        if session is None:
            return False
        del self._learned[session]
        for rule in _session_rules(session):
            self._uses[rule.rank] -= 1
            if not self._uses[rule.rank]:
                del self._uses[rule.rank]
                self._journal.change(rule, Change(rule.rank, None, "guard", ""))
        return True

    def _add(self, rules: Iterable[Rule], peer: str = "") -> None:
        for rule in rules:
            self._uses[rule.rank] += 1
            if self._uses[rule.rank] == 1:
                self._journal.change(None, Change(rule.rank, rule, "guard", peer))


def _protect_rules(network: Network) -> list[Rule]:
    prefixes = (_prefix(kind, network) for kind in (fields.DESTINATION, fields.SOURCE))
    return [_guard("a protected prefix", prefix.family, prefix) for prefix in prefixes]


def _session_rules(session: BgpSession) -> list[Rule]:
    remote = _host(session.address)
    local = _host(session.local_address) if session.local_address else None
    if local and (local.version != remote.version or not int(local.network_address)):
        local = None
    transport = _one_of(fields.PROTOCOL, fields.TCP), _one_of(fields.PORT, session.port)
    rules = []
    for to, sender in ((local, remote), (remote, local)):
        ends = ((fields.DESTINATION, to), (fields.SOURCE, sender))
        prefixes = [_prefix(kind, network) for kind, network in ends if network]
        rules.append(_guard("a BGP session", prefixes[0].family, *prefixes, *transport))
    return rules


def _discovery_rules() -> list[Rule]:
    """RFC 4861 §6.1, §7.1 and §8.1; RFC 6980 forbids fragments. No field holds the hop limit."""
    link_local = _prefix(fields.SOURCE, IPv6Network("fe80::/10"))
    all_routers = _prefix(fields.DESTINATION, IPv6Network("ff02::2/128"))
    router_types = (_ROUTER_SOLICITATION, _ROUTER_ADVERTISEMENT, _REDIRECT)
    any_fragment = int(Fragment.IS | Fragment.FIRST | Fragment.LAST)
    return [
        _guard(
            "neighbour discovery",
            Family.IPV6,
            *addresses,
            _one_of(fields.PROTOCOL, fields.ICMPV6),
            _one_of(fields.ICMP_TYPE, *types),
            _one_of(fields.ICMP_CODE, 0),
            TermList(fields.PACKET_LENGTH, (Term(Compare.LE, longest, size_of(longest)),)),
            TermList(fields.FRAGMENT, (Term(Bits.NONE, any_fragment, 1),)),
        )
        for addresses, types, longest in (
            ([], _NEIGHBOUR_TYPES, _LONGEST_NEIGHBOUR_MESSAGE),
            ([link_local], router_types, _LONGEST_ROUTER_MESSAGE),
            ([all_routers], (_ROUTER_SOLICITATION,), _LONGEST_NEIGHBOUR_MESSAGE),
        )
    ]


def _guard(purpose: str, family: Family, *components: Component) -> Rule:
    actions, version2 = Actions(group=GUARD_GROUP), Version2(chain=GUARD_CHAIN)
    return Rule(family, components, actions, where=f"the guard for {purpose}", version2=version2)


def _host(address: Address) -> Network:
    """A dual-stack socket names an IPv4 peer by a mapped address."""
    mapped = address.ipv4_mapped if isinstance(address, IPv6Address) else None
    return ip_network((mapped or address).packed)


def _prefix(kind: Field, network: Network) -> Prefix:
    family = Family.IPV4 if network.version == 4 else Family.IPV6
    return Prefix(kind, family, int(network.network_address), network.prefixlen)


def _one_of(kind: Field, *values: int) -> TermList:
    return TermList(kind, tuple(Term(Compare.EQ, value, size_of(value)) for value in values))
