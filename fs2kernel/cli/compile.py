from dataclasses import replace
from pathlib import Path

import click

from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.destination import output_option, write_output
from fs2kernel.cli.progress_bar import progress_bar
from fs2kernel.settings import Backend, Settings


@subcommand(
    "compile",
    "fs2kernel compile attack.rules --backend nft --dev eth0",
    "fs2kernel compile attack.rules --backend xdp -o filter.c",
)
@click.option(
    "--backend",
    type=click.Choice(["nft", "xdp"], case_sensitive=False),
    required=True,
    help="An nftables ruleset, or C for XDP.",
)
@output_option
@options.devices("An interface for nftables to hook, and for scopes. Repeat for more.")
@options.keep_going
@options.with_settings(
    "strategy",
    "toolchain",
    "long_chains",
    "burst",
    *options.SITE,
    "mark_mask",
    "tables",
    "sample_rate",
    "code_points",
    "apn_tunnel",
)
@options.rule_files
def command(
    load: options.Loader,
    backend: Backend,
    path: Path | None,
    devices: tuple[str, ...],
    keep_going: bool,
    settings: Settings,
) -> None:
    """Write the nftables ruleset or the C that apply would load.

    This needs neither root nor a compiler. FILE may be - for standard input.
    """
    settings = replace(settings, backend=backend)
    with progress_bar():
        compiled = api.compile(load(), settings, devices=devices, keep_going=keep_going)
    write_output(path, compiled.source)
    output.warnings(compiled.warnings)
    output.refusals(compiled.refused)
