"""Where a command's product goes: standard output, or the file that -o names."""

from pathlib import Path

import click

from fs2kernel.cli import options, output
from fs2kernel.errors import UsageError

output_option = click.option(
    "-o", "--output", "path", type=options.path_type(), metavar="OUT", help="Instead of stdout."
)


def write_output(path: Path | None, text: str) -> None:
    if path is None or path == Path("-"):
        output.write(text)
        return
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
