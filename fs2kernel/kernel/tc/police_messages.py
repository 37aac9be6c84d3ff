"""Creating police actions with pyroute2, which only knows them as part of a filter."""

import math
from collections.abc import Sequence
from typing import Any

from pyroute2.netlink import nla, nlmsg
from pyroute2.netlink.rtnl import RTM_NEWACTION
from pyroute2.netlink.rtnl.tcmsg import act_police

from fs2kernel.kernel import rtnetlink
from fs2kernel.kernel.tc.police import BATCH, Action

_GO_ON, _DROP, _NEXT_ACTION = -1, 2, 3
_TICKS_PER_SECOND = 1e9 / 64
_LARGEST = 0xFFFFFFFF
_ETHERNET = 1
_NETLINK_HEADER = 16
# The kernel demands a table of sending times, and reads it only if no link layer is named.
_RATE_TABLE = bytes(1024)


class _Message(nlmsg):  # type: ignore[misc]
    fields = (("family", "B"), ("pad1", "B"), ("pad2", "H"))
    nla_map = (("TCA_ROOT_UNSPEC", "none"), ("TCA_ROOT_TAB", "actions"))

    class actions(nla):  # type: ignore[misc]
        nla_map = tuple((f"TCA_ACT_PRIO_{order}", "action") for order in range(BATCH + 1))

        class action(nla):  # type: ignore[misc]
            nla_map = (
                (1, "TCA_ACT_KIND", "asciiz"),
                (2, "TCA_ACT_OPTIONS", "police"),
                (6, "TCA_ACT_COOKIE", "cdata"),
            )

            class police(nla):  # type: ignore[misc]
                nla_map = (
                    (1, "TCA_POLICE_TBF", "parameters"),
                    (2, "TCA_POLICE_RATE", "cdata"),
                    (5, "TCA_POLICE_RESULT", "int32"),
                    (8, "TCA_POLICE_RATE64", "uint64"),
                    (10, "TCA_POLICE_PKTRATE64", "uint64"),
                    (11, "TCA_POLICE_PKTBURST64", "uint64"),
                )

                class parameters(nla):  # type: ignore[misc]
                    fields = act_police.options.police_tbf.fields


def send(actions: Sequence[Action]) -> None:
    """Create each action, or change it in place."""
    # Not through IPRoute, which runs an event loop of its own and so cannot be called from one.
    bodies = (_body(actions[at : at + BATCH]) for at in range(0, len(actions), BATCH))
    flags = rtnetlink.CREATE | rtnetlink.REPLACE
    rtnetlink.request_each(RTM_NEWACTION, bodies, "create a tc policer", flags)


def _body(actions: Sequence[Action]) -> bytes:
    ordered = [(f"TCA_ACT_PRIO_{n}", _action(action)) for n, action in enumerate(actions, 1)]
    message = _Message()
    message["attrs"] = [("TCA_ROOT_TAB", {"attrs": ordered})]
    message.encode()
    return bytes(message.data[_NETLINK_HEADER:])


def _action(action: Action) -> dict[str, Any]:
    # The spare tick covers the kernel's rounding, when the bucket holds just one packet.
    ticks = min(math.ceil(action.burst * _TICKS_PER_SECOND) + 1, _LARGEST)
    # The default size limit is about 2 kB, over which merged and jumbo packets are dropped.
    parameters = {"index": action.action_index, "action": _DROP, "mtu": _LARGEST}
    options: list[tuple[str, object]] = [
        ("TCA_POLICE_TBF", parameters),
        # After a filter's last action, anything but "go on" would hide the packet from later ones.
        ("TCA_POLICE_RESULT", _GO_ON if action.last else _NEXT_ACTION),
    ]
    if action.per_packet:
        options += [("TCA_POLICE_PKTRATE64", action.rate), ("TCA_POLICE_PKTBURST64", ticks)]
    else:
        parameters.update(burst=ticks, rate=min(action.rate, _LARGEST))
        parameters.update(rate_cell_log=3, rate___reserved=_ETHERNET)
        options += [("TCA_POLICE_RATE", _RATE_TABLE), ("TCA_POLICE_RATE64", action.rate)]
    return {
        "attrs": [
            ("TCA_ACT_KIND", "police"),
            ("TCA_ACT_OPTIONS", {"attrs": options}),
            ("TCA_ACT_COOKIE", action.cookie),
        ]
    }
