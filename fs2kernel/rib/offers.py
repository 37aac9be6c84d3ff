"""What each peer has announced."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

from fs2kernel.rib.best_path import Merit, Speaker, merit_of
from fs2kernel.rib.policy import PeerPolicy
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import Path
from fs2kernel.rules.rule import Rule


class State(StrEnum):
    USABLE = "standby"  # as the census calls those that are not chosen
    INFEASIBLE = "infeasible"
    OVER_CAP = "over-cap"
    REFUSED = "refused"


@dataclass(eq=False)
class Offer:
    """One peer's word on one NLRI and path id."""

    key: bytes
    peer: "Peer"
    path_id: int
    path: Path
    announced: Rule | None  # None if it could not be read
    rule: Rule | None  # as it would be enforced
    state: State = State.REFUSED
    chain: "Chain | None" = None

    @cached_property
    def merit(self) -> Merit:
        return merit_of(self.path)

    @property
    def family(self) -> Family:
        return Family(self.key[0])


@dataclass(eq=False, slots=True)
class Chain:
    """One peer's dependency chain: no peer can bring down another's."""

    number: int
    members: dict[Offer, None] = field(default_factory=dict)
    faults: int = 0  # members that are not usable
    gap_session: int | None = None  # in it, a member was refused that has no key to withdraw
    fallen: bool = False  # `is_broken`, as of the last settling

    @property
    def is_broken(self) -> bool:
        return self.faults > 0 or self.gap_session is not None


class Peer(Speaker):
    def __init__(self, name: str, policy: PeerPolicy) -> None:
        super().__init__(name)
        self.policy = policy
        # Dicts serve as sets that keep their order.
        self.offers: dict[Offer, None] = {}
        self.stale: dict[Offer, None] = {}
        self.waiting: dict[Offer, None] = {}  # for room under the cap
        self.admitted = 0  # offers that count against the cap
        self.chains: dict[int, Chain] = {}
        self.lost = False
        self.session = 0  # counts its losses, so that older unicast routes can be told
        self.complete: set[Family] = set()  # End-of-RIB has come in this session

    @property
    def has_room(self) -> bool:
        return self.policy.max_rules is None or self.admitted < self.policy.max_rules
