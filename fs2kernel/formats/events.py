"""What a reader finds in its input, in order.

A key is `Rule.rank`, which is equal exactly when the NLRI is. The peer is "" for rules that
were written down rather than learned over a session. A path id is that of ADD-PATH, else 0.
"""

from typing import NamedTuple

from fs2kernel.errors import Refusal
from fs2kernel.rules.actions import Address
from fs2kernel.rules.codepoints import DEFAULT_CODE_POINTS, CodePoints
from fs2kernel.rules.fields import Family
from fs2kernel.rules.path import UNKNOWN_PATH, Path
from fs2kernel.rules.rule import Rule


class Dialect(NamedTuple):
    """How to read what the input cannot say about itself."""

    points: CodePoints = DEFAULT_CODE_POINTS
    older_ipv6_offsets: bool = False  # the layout of GoBGP, FRR and ExaBGP 4


class Announce(NamedTuple):
    rule: Rule
    peer: str = ""
    path: Path = UNKNOWN_PATH
    path_id: int = 0


class Withdraw(NamedTuple):
    key: bytes
    peer: str = ""
    path_id: int = 0


class Refuse(NamedTuple):
    """With a key, it takes that rule's place until it is replaced or withdrawn in turn."""

    refusal: Refusal
    key: bytes | None = None
    peer: str = ""
    path_id: int = 0
    chain: int = 0  # the version 2 dependency chain that falls with it


class Unicast(NamedTuple):
    """A unicast route, for validation. Without a path, it is withdrawn."""

    family: Family
    address: int
    length: int
    peer: str
    path: Path | None
    path_id: int = 0


class PeerUp(NamedTuple):
    """A session is established. It withdraws nothing."""

    where: str
    peer: str
    address: Address | None = None
    local_address: Address | None = None
    router_id: Address | None = None
    port: int = 179  # the TCP port that one end listens on


class PeerLoss(NamedTuple):
    where: str
    cause: str
    peer: str


class EndOfRib(NamedTuple):
    """The peer has sent all its flowspec rules of one family; or of all, without a family."""

    peer: str
    family: Family | None = None


class Warn(NamedTuple):
    where: str
    message: str


Event = Announce | Withdraw | Refuse | Unicast | PeerUp | PeerLoss | EndOfRib | Warn
