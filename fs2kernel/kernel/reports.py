"""What `apply` and `status` tell their caller."""

from dataclasses import dataclass
from typing import NamedTuple

from fs2kernel.errors import Refusal
from fs2kernel.kernel.driver import Counts


class RuleLine(NamedTuple):
    id: str
    text: str


@dataclass(frozen=True, slots=True)
class DeviceChange:
    """How one device's rules differ from those it had."""

    name: str
    mode: str | None  # how the rules are attached; None on a dry run
    added: tuple[RuleLine, ...]
    removed: tuple[RuleLine, ...]
    changed: tuple[RuleLine, ...]  # the same match with other actions; the text is the new one
    unchanged: int


@dataclass(frozen=True, slots=True)
class Applied:
    backend: str  # "nft" or "xdp"
    why: str  # why that back end, as a phrase
    strategy: str | None  # "code" or "table" on XDP
    rules: int
    devices: tuple[DeviceChange, ...]
    refused: tuple[Refusal, ...]
    warnings: tuple[str, ...]
    dry_run: bool
    policer: str | None = None  # "tc" if any rate is a tc policer, else "inline"; None: no rates


class Policed(NamedTuple):
    """Packets that a rule's tc policers met. `Counts` holds only the in-path limiter's drops."""

    passed: int
    dropped: int


class RuleStatus(NamedTuple):
    id: str
    text: str
    counts: Counts
    limiters: tuple[str, ...] = ()  # what holds its rates: "tc", "inline", or one each
    policed: Policed | None = None  # None without a tc policer
    trouble: str | None = None  # why its redirect does not work just now


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    """Counters belong to one `apply`: they add up `name` and the devices in `shared_with`."""

    name: str
    backend: str | None = None  # None when the device carries no rules of ours
    mode: str | None = None
    strategy: str | None = None
    rules: tuple[RuleStatus, ...] = ()  # in precedence order
    refused: tuple[Refusal, ...] = ()
    long_chains: int = 0  # IPv6 packets past the bound on extension headers
    shared_with: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    policer: str | None = None  # as in `Applied`
    apn_written: int = 0  # packets that were given an APN ID
    apn_oversize: int = 0  # those that would have outgrown the MTU: passed unchanged, or dropped
    apn_unwritable: int = 0  # those whose headers leave no way to write one: passed unchanged
