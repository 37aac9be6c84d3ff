"""The nftables back end: a program in, nft text out. `docs/nftables.md` has the design."""

from collections.abc import Sequence

from fs2kernel.backends.nft import hooks
from fs2kernel.backends.nft.load import compile_load
from fs2kernel.backends.nft.names import TABLE, Names
from fs2kernel.backends.nft.steering import DETOUR
from fs2kernel.lower.form import Port, Program

_FILE_NAMES = Names(token="file", lineage="file")
_ETHERNET_MTU = 1500
_FILE_SAMPLE_GROUP = 8955


def compile_ruleset(program: Program, devices: Sequence[str]) -> str:
    """A file for `nft -f`, which replaces our whole table in one transaction.

    A device that the program does not name gets its first view.
    """
    load = compile_load(program, _FILE_NAMES, _ETHERNET_MTU, _FILE_SAMPLE_GROUP)
    views = {**dict.fromkeys(map(Port, devices), 0), **hooks.views_by_port(program)}
    lines = ["# Written by fs2kernel. Load it with: nft -f FILE"]
    lines += [f"# Warning: {warning}" for warning in load.warnings]
    if program.routes or program.policers:
        lines.append("# Warning: this only marks packets; `apply` adds the routes and policers.")
    if DETOUR in load.text:
        lines.append(f"# Warning: it loads only where the ifb device {DETOUR} exists.")
    if not views:
        lines.append("# No interface is hooked. To filter eth0, add these lines at the end:")
        lines += [f"#   {line}" for line in hooks.attach({Port("eth0"): 0}, _FILE_NAMES)]
    lines += [f"add table {TABLE}", f"delete table {TABLE}", load.text]
    return "\n".join([*lines, *hooks.attach(views, _FILE_NAMES)]) + "\n"
