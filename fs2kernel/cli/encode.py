from pathlib import Path

from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.cli.destination import output_option, write_output
from fs2kernel.cli.progress_bar import progress_bar
from fs2kernel.settings import Settings


@subcommand(
    "encode",
    "fs2kernel encode attack.rules -o updates.hex",
    "fs2kernel encode apn.rules --code-point apn-id=200",
)
@output_option
@options.keep_going
@options.with_settings("code_points")
@options.rule_files
def command(load: options.Loader, path: Path | None, keep_going: bool, settings: Settings) -> None:
    """Write rules as BGP UPDATEs, one a line in hex.

    check reads them back as the same rules. FILE may be - for standard input.
    """
    with progress_bar():
        encoded = api.encode(load(), code_points=settings.code_points, keep_going=keep_going)
    write_output(path, encoded.text)
    output.warnings(encoded.warnings)
    output.refusals(encoded.refused)
