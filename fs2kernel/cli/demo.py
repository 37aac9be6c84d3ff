from importlib import import_module

import click

from fs2kernel.cli import options, output
from fs2kernel.cli.apply import headline
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.progress_bar import progress_bar
from fs2kernel.cli.status import show_device
from fs2kernel.cli.tables import table
from fs2kernel.settings import Settings

_NAMES = ("ddos", "balance", "sampling", "apn")  # modules of fs2kernel.demo


@subcommand("demo", "sudo fs2kernel demo", "sudo fs2kernel demo balance --backend nft")
@click.argument(
    "name", metavar="[NAME]", type=click.Choice(_NAMES, case_sensitive=False), default=_NAMES[0]
)
@options.with_settings("backend", "strategy", "attach", "toolchain", "policer")
def command(name: str, settings: Settings) -> None:
    """Watch rules at work on a throwaway network.

    Sends real traffic through routers in network namespaces of its own, with rules from
    examples/. This machine's interfaces are not touched. NAME is one of:

    \b
      ddos      stop an attack, and spare the good traffic (the default)
      balance   share flows among four services by address bits, then scale to two
      sampling  copy both directions of some subscribers' flows to an inspector
      apn       match APN IDs, and build a new one from three parts
    """
    from fs2kernel.demo.network import throwaway_network

    demo = import_module(f"fs2kernel.demo.{name}")
    output.say(*demo.INTRODUCTION.splitlines(), "")
    with progress_bar(), throwaway_network(settings) as network:
        report = demo.run(network)
    output.warnings(report.applied.warnings)
    output.say(headline(report.applied), "")
    for caption, headers, rows in report.tables:
        if caption:
            output.say(caption)
        table(headers, [row.cells for row in rows])
        output.say("")
    show_device(report.status)
    report.verify()
