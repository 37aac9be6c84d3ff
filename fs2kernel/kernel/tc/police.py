"""Police actions, one for each rate, and the fw filters that send marked packets to them."""

import errno
import hashlib
import struct
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from fs2kernel.errors import KernelError
from fs2kernel.kernel import links, rtnetlink
from fs2kernel.kernel.reports import Policed
from fs2kernel.kernel.rtnetlink import Attributes, NetlinkError, attribute, nested, tolerating
from fs2kernel.kernel.tc import clsact
from fs2kernel.kernel.tc.clsact import Filter, Hook
from fs2kernel.lower.form import Policer
from fs2kernel.lower.marks import MarkField
from fs2kernel.lower.policers import fewest_packets

BATCH = 32  # the most actions in one message

_NEW_ACTION, _DELETE_ACTION, _GET_ACTION = 48, 49, 50
_HEADER = bytes(4)  # struct tcamsg
_ACTIONS, _DUMP_FLAGS, _LARGE_DUMP = 1, 2, struct.pack("=II", 1, 1)
_KIND, _OPTIONS, _INDEX, _STATISTICS, _COOKIE = 1, 2, 3, 4, 6
_PARAMETERS, _PARAMETERS_SIZE, _PACKET_RATE = 1, 56, 10
_BASIC, _QUEUE, _PACKETS_64 = 1, 3, 8
_FW_ACTIONS, _FW_MASK = 4, 5
_FIRST_INDEX = 0x66000000
_COOKIE_PREFIX = b"fs2k"
_LINK_OVERHEAD = 22  # an Ethernet header with two tags
_RELEASE_SECONDS = 10


class Action(NamedTuple):
    action_index: int
    rate: int
    per_packet: bool
    burst: float  # seconds
    last: bool  # of its policer
    rule_id: str

    @property
    def cookie(self) -> bytes:
        """Says that the action is ours, and whether it is up to date."""
        return _COOKIE_PREFIX + hashlib.sha256(repr(self).encode()).digest()[:12]


class Listed(NamedTuple):
    cookie: bytes
    per_packet: bool
    packets: int
    drops: int  # modulo 2 ** 32

    @property
    def ours(self) -> bool:
        return self.cookie.startswith(_COOKIE_PREFIX)


def indexes(number: int, policer: Policer) -> list[int]:
    """In the order in which a packet meets them: the packet rate is first."""
    rates = (policer.packet_rate, policer.byte_rate)
    return [_FIRST_INDEX + 2 * number + kind for kind, rate in enumerate(rates) if rate]


def number_of(index: int) -> int:
    return (index - _FIRST_INDEX) // 2


def why_unusable() -> str | None:
    """Tries what a policer needs on a device of our own, which also loads the modules."""
    try:
        # An action without parameters is invalid; one of an unknown kind is not found.
        with tolerating(errno.EINVAL):
            rtnetlink.request(_NEW_ACTION, _message([b""]), "use tc's police action")
        device = links.ensure_ifb(links.PROBE)
        try:
            clsact.ensure(device, True)
            clsact.put_filters(Hook(device, True, 1), "fw", {1: attribute(_FW_MASK, 1)})
        finally:
            links.delete_ifb(links.PROBE)
    except KernelError as error:
        return error.message
    return None


def listed() -> dict[int, Listed]:
    """All police actions from our first index on, the operator's too."""
    body = _message([b""]) + attribute(_DUMP_FLAGS, _LARGE_DUMP)
    found = {}
    with tolerating(errno.EOPNOTSUPP):
        for reply in rtnetlink.dump(_GET_ACTION, body, "list the police actions"):
            actions = _actions_in(Attributes(reply, len(_HEADER)).within(_ACTIONS))
            found.update({index: item for index, item in actions if index >= _FIRST_INDEX})
    return found


def create(policers: Mapping[int, Policer], burst: float, mtu: int) -> None:
    """Actions that are there already keep their tokens and counts."""
    present = listed()
    missing = [
        action
        for number, policer in policers.items()
        for action in _actions_of(number, policer, burst, mtu)
        if (found := present.get(action.action_index)) is None or found.cookie != action.cookie
    ]
    if not missing:
        return
    from fs2kernel.kernel.tc.police_messages import send  # pyroute2 is slow to import

    send(missing)
    # An older kernel ignores the attribute, and the action would pass everything.
    first = next((action for action in missing if action.per_packet), None)
    if first and not listed()[first.action_index].per_packet:
        raise KernelError("tc polices packet rates only from Linux 5.13", "use --policer inline")


def delete_all_but(kept: Collection[int]) -> None:
    deadline = time.monotonic() + _RELEASE_SECONDS
    while unused := [index for index, item in listed().items() if item.ours and index not in kept]:
        parts = [attribute(_INDEX, index) for index in unused]
        bodies = (_message(parts[at : at + BATCH]) for at in range(0, len(parts), BATCH))
        try:
            rtnetlink.request_each(_DELETE_ACTION, bodies, "delete a police action")
        except NetlinkError as error:
            # A deleted filter lets go of its actions a moment later.
            if error.number != errno.EPERM or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def bind(hook: Hook, policers: Mapping[int, Policer], field: MarkField) -> None:
    present = {}
    for found in clsact.filters(hook):
        if not (bound := _bound_by(found)):
            raise hook.taken_by(found.kind)
        present[found.handle] = bound
    wanted = {field.holding(number): indexes(number, item) for number, item in policers.items()}
    options = {
        handle: attribute(_FW_MASK, field.mask) + _list(_FW_ACTIONS, map(_reference, bound))
        for handle, bound in wanted.items()
        if present.get(handle) != bound
    }
    clsact.ensure(hook.device, hook.outbound)
    clsact.put_filters(hook, "fw", options)


def unbind_all_but(hook: Hook, kept: Collection[int]) -> None:
    handles = [
        found.handle
        for found in clsact.filters(hook)
        if (bound := _bound_by(found)) and bound[0] not in kept
    ]
    clsact.delete_filters(hook, "fw", handles)


def counts(number: int, policer: Policer, present: Mapping[int, Listed]) -> Policed | None:
    """None if somebody has deleted the actions."""
    actions = [present[index] for index in indexes(number, policer) if index in present]
    if not actions:
        return None
    # A flood soon wraps the count of drops, so it is the passed packets that are taken modulo.
    passed = (actions[-1].packets - actions[-1].drops) % (1 << 32)
    return Policed(passed, max(0, actions[0].packets - passed))


def _actions_of(number: int, policer: Policer, burst: float, mtu: int) -> Iterator[Action]:
    own = indexes(number, policer)
    for index in own:
        per_packet = index % 2 == 0
        rate = (policer.packet_rate if per_packet else policer.byte_rate) or 1
        least = (fewest_packets(rate) if per_packet else mtu + _LINK_OVERHEAD) / rate
        seconds = max(burst, least)
        yield Action(index, rate, per_packet, seconds, index == own[-1], policer.rule_id)


def _list(kind: int, actions: Iterable[bytes]) -> bytes:
    police = attribute(_KIND, "police")
    return nested(kind, *(nested(order, police, rest) for order, rest in enumerate(actions, 1)))


def _message(actions: Iterable[bytes]) -> bytes:
    return _HEADER + _list(_ACTIONS, actions)


def _reference(index: int) -> bytes:
    parameters = struct.pack("=I", index).ljust(_PARAMETERS_SIZE, b"\0")
    return nested(_OPTIONS, attribute(_PARAMETERS, parameters))


def _bound_by(found: Filter) -> list[int]:
    """The indexes of its actions; empty unless the filter is ours."""
    actions = _actions_in(found.options.within(_FW_ACTIONS)) if found.kind == "fw" else []
    return [index for index, item in actions if item.ours]


def _actions_in(actions: Attributes) -> list[tuple[int, Listed]]:
    found = []
    for action in map(Attributes, actions.values()):
        if action.text(_KIND) != "police":
            continue
        options, statistics = action.within(_OPTIONS), action.within(_STATISTICS)
        (packets,) = struct.unpack_from("=8xI", statistics[_BASIC])
        if _PACKETS_64 in statistics:
            (packets,) = struct.unpack("=Q", statistics[_PACKETS_64])
        (drops,) = struct.unpack_from("=8xI", statistics[_QUEUE])
        item = Listed(action.get(_COOKIE, b""), _PACKET_RATE in options, packets, drops)
        found.append((options.number(_PARAMETERS), item))
    return found
