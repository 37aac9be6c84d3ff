"""What a reader finds in its input, in order.

A key is `Rule.rank`, which is equal exactly when the NLRI is. The peer is "" for rules that
were written down rather than learned over a session.
"""

from typing import NamedTuple

from fs2kernel.errors import Refusal
from fs2kernel.rules.rule import Rule


class Announce(NamedTuple):
    rule: Rule
    peer: str = ""


class Withdraw(NamedTuple):
    key: bytes
    peer: str = ""


class Refuse(NamedTuple):
    """With a key, it takes that rule's place until it is replaced or withdrawn in turn."""

    refusal: Refusal
    key: bytes | None = None
    peer: str = ""
    chain: int = 0  # the dependency chain that falls with it


class PeerLoss(NamedTuple):
    where: str
    cause: str
    peer: str


class Warn(NamedTuple):
    where: str
    message: str


Event = Announce | Withdraw | Refuse | PeerLoss | Warn
