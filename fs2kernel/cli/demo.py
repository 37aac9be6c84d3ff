from fs2kernel.cli import options, output
from fs2kernel.cli.apply import headline
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.progress_bar import progress_bar
from fs2kernel.cli.status import show_device
from fs2kernel.cli.tables import table
from fs2kernel.settings import Settings


@subcommand("demo", "sudo fs2kernel demo", "sudo fs2kernel demo --backend nft")
@options.with_settings("backend", "strategy", "attach", "toolchain", "policer")
def command(settings: Settings) -> None:
    """Stop an attack on a throwaway network.

    Sends good and attack traffic through a router in network namespaces of its own, before and
    after it applies examples/ddos.rules. This machine's interfaces are not touched.
    """
    from fs2kernel.demo import ddos

    output.say(
        f"internet --> {ddos.UPLINK} [router] --> server {ddos.SERVER}",
        f"Each flow sends {ddos.PACKETS:,} packets, before and after the router takes "
        f"{ddos.RULES}.",
        "",
    )
    with progress_bar():
        report = ddos.run(settings)
    output.warnings(report.applied.warnings)
    output.say(headline(report.applied), "")
    table(
        ("flow", "kind", "arrived before", "arrived after"),
        [
            (item.flow.name, "good" if item.flow.wanted else "attack", item.before, item.after)
            for item in report.deliveries
        ],
    )
    output.say("")
    show_device(report.status)
    report.verify()
