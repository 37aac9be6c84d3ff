"""Before the classifier, make every IP packet look plain; after it, put the packet back.

The kernel's own parse cannot be used: it stops at a second VLAN tag, reads padding and later
fragments as a transport header, and gives up when the IP length is more than the frame holds.
"""

from fs2kernel.backends.nft import ipv6_chain
from fs2kernel.backends.nft.matches import LENGTH, PROTOCOL, octets
from fs2kernel.backends.nft.moves import TAG, hide_tag, layouts, restore_tag
from fs2kernel.backends.nft.state import WHOLE, State
from fs2kernel.backends.nft.table import Table, rule
from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import ETHERTYPES, HEADER_SIZE, VLAN_ETHERTYPES
from fs2kernel.settings import LongChains

_FIRST_OCTET = {Family.IPV4: "0x45-0x4f", Family.IPV6: "0x60-0x6f"}
_FRAGMENT_OFFSET = f"{octets(6, 2)} & 0x1fff"


def _untagged(family: Family) -> str:
    return f"meta protocol {ETHERTYPES[family]:#x}"


def plain(table: Table, family: Family, state: State) -> str:
    """The rule that returns for a packet which needs no arranging."""
    needed = max(state.missing, default=0)
    size = HEADER_SIZE[family] + needed
    tests = [f"{octets(0)} == {_FIRST_OCTET[family]}"]
    if family is Family.IPV4 and needed:
        length = f"{LENGTH[family].read} >= {size}"
        tests = [f"{octets(0)} == 0x45", f"{_FRAGMENT_OFFSET} == 0", length]
    elif state.walks:
        tests.append(f"{PROTOCOL[family].read} != {ipv6_chain.extension_headers(table)}")
        tests += [f"{LENGTH[family].read} >= {needed}"] if needed else []
    clean = WHOLE.equals(0) if state.used else ""
    # The protocol comes last, or `nft list` would take the raw octets for named fields.
    return rule(*tests, f"meta length >= {size}", clean, _untagged(family), "return")


def odd(table: Table, family: Family, state: State, long_chains: LongChains) -> list[str]:
    """Rules that arrange any other packet of this family, and then return."""
    label, size = family.label, HEADER_SIZE[family]
    if state.walks:
        rest = ipv6_chain.walk(table, state, long_chains)
    else:
        rest = _fetch_behind_options(table, state) if state.missing else []
    onward = f"goto {table.chain(rest, f'{label}_odd')}"
    clean = WHOLE.store(0) if state.used else ""
    hide = [hide_tag(family), rule(clean, state.layout.store(1), onward)]
    tagged = table.chain(hide, f"{label}_tagged")
    whole = f"{octets(0)} == {_FIRST_OCTET[family]} meta length >= {size}"
    whole_behind_tag = (
        f"{octets(2, 2)} == {ETHERTYPES[family]:#x} "
        f"{octets(TAG)} == {_FIRST_OCTET[family]} meta length >= {TAG + size}"
    )
    return [
        rule(whole, _untagged(family), clean, onward),
        *[f"{whole_behind_tag} meta protocol {tag:#x} goto {tagged}" for tag in VLAN_ETHERTYPES],
    ]


def _fetch_behind_options(table: Table, state: State) -> list[str]:
    rules = [rule(f"{_FRAGMENT_OFFSET} != 0", state.layout.store(0), state.no_transport, "return")]
    for layout in layouts(Family.IPV4):
        fetch = [state.layout.store(layout.number), *layout.fetch_transport(state)]
        chain = table.chain(fetch, f"ipv4_fetch_{layout.number}")
        test = f"{octets(0)} == {layout.first_octet:#x} {state.layout.equals(layout.tagged)}"
        rules.append(f"{test} goto {chain}")
    return rules


def restore(table: Table, family: Family, state: State) -> list[str]:
    """Rules that undo all that `odd` did, clear the state and accept."""
    rules = [rule(WHOLE.equals(0) if state.used else "", _untagged(family), "accept")]
    if state.missing:
        undo = {
            layout.number: "jump "
            + table.chain(layout.restore_transport(state), f"{family.label}_undo_{layout.number}")
            for layout in layouts(family)[1:]
        }
        rules.append(f"{state.layout.read} vmap {state.layout.map(table, 'verdict', undo)}")
    if state.walks:
        rules += ipv6_chain.restore_first_header(state)
    if state.used:
        rules.append(WHOLE.store(0))
    return [*rules, f"{_untagged(family)} accept", f"{restore_tag(family)} accept"]
