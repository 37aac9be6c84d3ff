"""What `deploy` needs from the kernel side of a back end.

The kernel is the record of what is in force. Each load has a token that can be read back from
the kernel, and the state directory only adds what the kernel cannot hold, such as rule text.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from fs2kernel.lower.form import LoweredRule, Program


class Device(NamedTuple):
    name: str
    ifindex: int
    mtu: int


class Attachment(NamedTuple):
    token: str  # names one load; letters, digits and dashes
    mode: str  # "driver" or "generic" for XDP, "ingress" for nftables


class Counts(NamedTuple):
    packets: int = 0  # matched
    bytes: int = 0
    over_packets: int = 0  # of those, dropped for being over the rule's rate
    over_bytes: int = 0


@dataclass(frozen=True, slots=True)
class Counters:
    rules: Mapping[str, Counts] = field(default_factory=dict)  # by rule id; absent means zero
    long_chains: int = 0


@dataclass(frozen=True, slots=True)
class Load:
    """One `apply`, as the state directory keeps it."""

    token: str
    backend: str
    rules: dict[str, str]  # id to text, in precedence order
    refused: list[dict[str, str | None]]
    details: dict[str, Any]  # the driver's own, as JSON


class Sample(NamedTuple):
    rule_id: str
    time_ns: int  # since the epoch
    ifindex: int
    outbound: bool
    length: int  # of the whole frame
    frame: bytes  # its first `form.SAMPLE_SIZE` octets as they arrived, from the Ethernet header on


class SampleFeed(Protocol):
    """The samples of one load, from the moment that it is opened."""

    def fileno(self) -> int:
        """Readable when samples wait."""

    def drain(self) -> list[Sample]:
        """All that wait, without blocking."""

    def close(self) -> None: ...


class Editor(Protocol):
    """Changes a live load in place. A packet meets each rule in its old form or its new."""

    def edit(self, put: Sequence[tuple[LoweredRule, Sequence[int]]], drop: Sequence[str]) -> bool:
        """Add or replace rules, each in the views with these numbers, and remove others by id.

        No id is named twice. A rule that is replaced keeps its counters and its views. Rules use
        only the policers, routes and APN words of the program, and only its groups, GUARD_GROUP
        and NO_GROUP. Returns False if it takes a fresh load instead, which then follows at once:
        some of the changes may have been made.
        """

    def details(self) -> dict[str, dict[str, Any]]:
        """The entries that edits have added to mappings in `Load.details`, since last asked."""

    def close(self) -> None: ...


class Prepared(Protocol):
    """A program that is ready, and that no packet has met."""

    token: str
    details: dict[str, Any]
    warnings: list[str]

    def activate(self) -> None:
        """Put it on its devices in place of this back end's last, with no moment unfiltered.

        On failure, what was in force still is.
        """

    def editor(self) -> Editor:
        """For a live program, once it is activated. It outlives `close`."""

    def close(self) -> None:
        """Let go of whatever was only needed to get here, activated or not."""


class Driver(Protocol):
    """All methods raise `KernelError`, and act on the calling thread's network namespace."""

    name: str

    def attachments(self, devices: Sequence[Device]) -> dict[Device, Attachment]:
        """Those of `devices` that carry a load of ours. Empty if the tools are missing."""

    def prepare(
        self, program: Program, devices: Sequence[Device], previous: Load | None, carried: Counters
    ) -> Prepared:
        """`previous` is a load of this back end that the new one replaces on all its devices:
        rules in both keep their counters and rate state. Otherwise rules start from `carried`.
        """

    def counters(self, load: Load) -> Counters: ...

    def samples(self, load: Load) -> SampleFeed | None:
        """None when no rule of the load samples."""

    def remove(self, devices: Sequence[Device]) -> None:
        """Take our loads off `devices`, and delete all that no device uses any more."""
