"""The benchmark's command line."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from lzma import LZMAError
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import click

from bench.measure import Method, Row, measure
from bench.namespace import fresh_namespace
from bench.replay import WrongVerdictError
from bench.workloads import Workload, classbench, flood
from fs2kernel.errors import Fs2KernelError
from fs2kernel.rules.fields import Family
from fs2kernel.settings import Settings, Strategy

_FLOODS = {f"flood-{family.label}": family for family in Family}
_SIZES = (10, 100, 1_000, 10_000, 100_000)
_COLUMNS = "{:<12} {:>7}  {:<16} {:>9} {:>10} {:>8}"


def _read_classbench(path: Path) -> Workload:
    try:
        return classbench(path)
    except (ValueError, LZMAError) as error:
        raise click.BadParameter(f"{path} is not a ClassBench file: {error}") from error


def _rows(
    floods: Sequence[str], sizes: Sequence[int], files: Sequence[Workload], method: Method
) -> Iterator[Row]:
    for size in sizes if floods else ():
        yield from measure(size, [flood(size, _FLOODS[name]) for name in floods], method)
    for workload in files:
        yield from measure(len(workload.rule_set.rules), [workload], method)


def _print_table(rows: Iterator[Row]) -> None:
    click.echo(_COLUMNS.format("workload", "rules", "program", "ns/packet", "quartiles", "lookups"))
    for row in rows:
        spread = "{:.0f}-{:.0f}".format(*row.quartiles)
        figures = (f"{row.nanoseconds:.0f}", spread, f"{row.lookups:.2f}")
        click.echo(_COLUMNS.format(row.workload, f"{row.rules:,}", row.contender, *figures))


@click.command(context_settings={"show_default": True})
@click.option(
    "-w",
    "--workload",
    "floods",
    type=click.Choice(list(_FLOODS)),
    multiple=True,
    help="Default: all, unless --classbench is given.",
)
@click.option(
    "-n",
    "--size",
    "sizes",
    type=click.IntRange(1),
    multiple=True,
    default=_SIZES,
    help="Rules in a flood workload.",
)
@click.option(
    "-c",
    "--classbench",
    "paths",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    multiple=True,
    help="A ClassBench rule file, plain or xz.",
)
@click.option(
    "-s",
    "--strategy",
    "strategies",
    type=click.Choice(get_args(Strategy)),
    multiple=True,
    default=["auto"],
    help="Each is timed as a contender of its own.",
)
@click.option("--rounds", type=click.IntRange(2), default=11, help="Turns for each contender.")
@click.option("--packets", type=click.IntRange(1), default=300_000, help="Packets in each turn.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def main(
    floods: Sequence[str],
    sizes: Sequence[int],
    paths: Sequence[Path],
    strategies: Sequence[Strategy],
    rounds: int,
    packets: int,
    as_json: bool,
) -> None:
    """Time fs2kernel's XDP program beside one lookup in a BPF hash map of as many entries.

    Verdicts are checked before anything is timed. -w, -n, -c and -s may be repeated.
    """
    files = [_read_classbench(path) for path in paths]
    try:
        with fresh_namespace(), TemporaryDirectory() as state_dir:
            settings = Settings(backend="xdp", state_dir=Path(state_dir))
            method = Method(settings, strategies, rounds, packets)
            rows = _rows(floods or ([] if files else list(_FLOODS)), sizes, files, method)
            if as_json:
                click.echo(json.dumps({"rows": [asdict(row) for row in rows]}, indent=2))
            else:
                _print_table(rows)
    except (Fs2KernelError, WrongVerdictError, PermissionError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
