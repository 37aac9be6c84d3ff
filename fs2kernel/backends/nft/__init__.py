"""The nftables back end: a program in, nft text out. `docs/nftables.md` has the design."""

from collections.abc import Sequence

from fs2kernel.backends.nft import hooks
from fs2kernel.backends.nft.load import compile_load
from fs2kernel.backends.nft.names import TABLE, Names
from fs2kernel.lower.form import Program

_FILE_NAMES = Names(token="file", lineage="file")
_ETHERNET_MTU = 1500


def compile_ruleset(program: Program, devices: Sequence[str]) -> str:
    """A file for `nft -f`, which replaces our whole table in one transaction."""
    load = compile_load(program, _FILE_NAMES, _ETHERNET_MTU)
    lines = ["# Written by fs2kernel. Load it with: nft -f FILE"]
    lines += [f"# Warning: {warning}" for warning in load.warnings]
    if not devices:
        lines.append("# No interface is hooked. To filter eth0, add these lines at the end:")
        lines += [f"#   {line}" for line in hooks.attach("eth0", _FILE_NAMES)]
    lines += [f"add table {TABLE}", f"delete table {TABLE}", load.text]
    for device in devices:
        lines += hooks.attach(device, _FILE_NAMES)
    return "\n".join(lines) + "\n"
