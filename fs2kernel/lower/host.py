"""What lowering needs to know about the machine. The kernel layer finds it out."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from fs2kernel.lower.form import Policer, Route


@dataclass(frozen=True, slots=True, kw_only=True)
class Host:
    devices: tuple[str, ...] = ()  # those that the rules are for
    vrf_tables: Mapping[str, int] = field(default_factory=dict)  # by the VRF device's name
    device_tables: Mapping[str, int] = field(default_factory=dict)  # of each device in a VRF
    polices: bool = False  # tc policers can be used
    # Numbers in the packet mark keep their meaning while any load uses them, so that the old
    # rules and the new can both be served during a swap.
    routes: Mapping[int, Route] = field(default_factory=dict)
    policers: Mapping[int, Policer] = field(default_factory=dict)  # of the load being replaced
    other_policers: Set[int] = frozenset()
    apn_generations: Set[int] = frozenset()  # of the loads in force
