"""A rule, its identity and its precedence."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from operator import attrgetter

from fs2kernel.errors import Refusal
from fs2kernel.rules.actions import ACCEPT, EVERYWHERE, Actions, Scope
from fs2kernel.rules.components import Component
from fs2kernel.rules.fields import Family

MAX_NLRI_LENGTH = 0xFFF
LONG_LENGTH = 0xF0


@dataclass(frozen=True, slots=True)
class Rule:
    family: Family
    components: tuple[Component, ...]  # at least one, in ascending order of type
    actions: Actions = ACCEPT
    scope: Scope = EVERYWHERE
    distinguisher: bytes = b""  # the eight octets of a VPN rule (SAFI 134)
    where: str = field(default="", compare=False)
    # Equal exactly when the NLRI is the same, and lower for the rule with higher precedence.
    rank: bytes = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # 0xff ends the list: the rule that still has a component wins (RFC 8955 §5.1).
        ranks = [component.rank for component in self.components]
        rank = b"".join((self.family.to_bytes(), *ranks, b"\xff", self.distinguisher))
        object.__setattr__(self, "rank", rank)

    @property
    def nlri_value(self) -> bytes:
        return self.distinguisher + b"".join([component.octets for component in self.components])

    @property
    def nlri(self) -> bytes:
        """The NLRI with its length octets (RFC 8955 §4.1)."""
        value = self.nlri_value
        if len(value) < LONG_LENGTH:
            return len(value).to_bytes() + value
        return (LONG_LENGTH << 8 | len(value)).to_bytes(2) + value

    @property
    def redirects(self) -> bool:
        """A next hop applies only to traffic of its own family."""
        actions, hop = self.actions, self.actions.redirect_ip
        to_address = hop and hop.address.version == self.family.version
        return bool(actions.redirect_vrf or to_address or actions.redirect_id)

    @property
    def id(self) -> str:
        """The same on every machine. 64 bits, so that 250,000 rules do not collide."""
        kind = bytes((self.family, bool(self.distinguisher)))
        return blake2b(kind + self.nlri_value, digest_size=8).hexdigest()


def by_precedence(rules: Iterable[Rule]) -> list[Rule]:
    """Highest precedence first, IPv4 before IPv6."""
    return sorted(rules, key=attrgetter("rank"))


@dataclass(frozen=True, slots=True)
class RuleSet:
    """What some input comes to."""

    rules: tuple[Rule, ...]  # in precedence order, no NLRI twice
    refused: tuple[Refusal, ...] = ()
    warnings: tuple[str, ...] = ()
