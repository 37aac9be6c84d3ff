"""The benchmark's command line."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from lzma import LZMAError
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import click

from bench import flooding, rates, updates
from bench.measure import Method, Row, measure
from bench.namespace import fresh_namespace
from bench.replay import WrongVerdictError
from bench.workloads import Workload, classbench, flood, masks
from fs2kernel.errors import Fs2KernelError, KernelError
from fs2kernel.rules.fields import Family
from fs2kernel.settings import Settings, Strategy

_GENERATED: dict[str, Callable[[int], Workload]] = {
    **{f"flood-{family.label}": partial(flood, family=family) for family in Family},
    "masks": masks,
}
_SIZES = (10, 100, 1_000, 10_000, 100_000)
_COLUMNS = "{:<12} {:>7}  {:<16} {:>9} {:>10} {:>8}"
_RATE_COLUMNS = "{:<8} {:>12} {:<24} {:>8} {:>10}"
_UPDATE_COLUMNS = "{:<8} {:>8} {:>10} {:>8} {:>8} {:>8}  {}"


def _read_classbench(path: Path) -> Workload:
    try:
        return classbench(path)
    except (ValueError, LZMAError) as error:
        raise click.BadParameter(f"{path} is not a ClassBench file: {error}") from error


def _rows(
    floods: Sequence[str], sizes: Sequence[int], files: Sequence[Workload], method: Method
) -> Iterator[Row]:
    for size in sizes if floods else ():
        yield from measure(size, [_GENERATED[name](size) for name in floods], method)
    for workload in files:
        yield from measure(len(workload.rule_set.rules), [workload], method)


def _print_table(rows: Iterator[Row]) -> None:
    click.echo(_COLUMNS.format("workload", "rules", "program", "ns/packet", "quartiles", "lookups"))
    for row in rows:
        spread = "{:.0f}-{:.0f}".format(*row.quartiles)
        figures = (f"{row.nanoseconds:.0f}", spread, f"{row.lookups:.2f}")
        click.echo(_COLUMNS.format(row.workload, f"{row.rules:,}", row.contender, *figures))


@contextmanager
def _scratch_settings() -> Iterator[Settings]:
    """In a network namespace and a state directory that go away afterwards."""
    try:
        with fresh_namespace(), TemporaryDirectory() as state_dir:
            yield Settings(backend="xdp", state_dir=Path(state_dir))
    except (Fs2KernelError, WrongVerdictError, PermissionError) as error:
        raise click.ClickException(str(error)) from error


@click.group(invoke_without_command=True, context_settings={"show_default": True})
@click.option(
    "-w",
    "--workload",
    "floods",
    type=click.Choice(list(_GENERATED)),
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
    help="Rules in a generated workload.",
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
    if click.get_current_context().invoked_subcommand:
        return
    files = [_read_classbench(path) for path in paths]
    with _scratch_settings() as settings:
        method = Method(settings, strategies, rounds, packets)
        rows = _rows(floods or ([] if files else list(_GENERATED)), sizes, files, method)
        if as_json:
            click.echo(json.dumps({"rows": [asdict(row) for row in rows]}, indent=2))
        else:
            _print_table(rows)


def _rate_rows(
    limiters: Sequence[str], cases: Sequence[rates.Case], settings: Settings, seconds: float
) -> Iterator[rates.RateRow]:
    for limiter in limiters or rates.LIMITERS:
        try:
            yield from rates.measure_rates(limiter, cases, settings, seconds)
        except KernelError as error:
            if limiters or not limiter.endswith("tc"):
                raise
            click.echo(f"{limiter} is not measured: {error.message}", err=True)


def _print_rates(rows: Iterator[rates.RateRow]) -> None:
    click.echo(_RATE_COLUMNS.format("limiter", "limit", "", "offered", "delivered"))
    for row in rows:
        unit = f"{row.unit}/s{', alternatives' if row.alternatives else ''}"
        figures = (f"{row.offered:.1f}x", f"{row.delivered:.1%}")
        click.echo(_RATE_COLUMNS.format(row.limiter, f"{row.limit:,}", unit, *figures))


@main.command("rates")
@click.option(
    "-l",
    "--limiter",
    "limiters",
    type=click.Choice(list(rates.LIMITERS)),
    multiple=True,
    help="Default: all that this kernel has.",
)
@click.option("-b", "--byte-rate", "byte_rates", type=click.IntRange(100), multiple=True)
@click.option("-p", "--packet-rate", "packet_rates", type=click.IntRange(1), multiple=True)
@click.option("--seconds", type=click.FloatRange(0.01, 60), default=2.0, help="The least window.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def rates_command(
    limiters: Sequence[str],
    byte_rates: Sequence[int],
    packet_rates: Sequence[int],
    seconds: float,
    as_json: bool,
) -> None:
    """Offer each limiter ten times its limit from two CPUs, and see what it delivers.

    By default the limits are 1 kB/s to 100 MB/s, and 10 to 100,000 packets/s. -l, -b and -p may
    be repeated.
    """
    if not (byte_rates or packet_rates):
        byte_rates, packet_rates = rates.BYTE_RATES, rates.PACKET_RATES
    with _scratch_settings() as settings:
        flooding.make_links()
        rows = _rate_rows(limiters, rates.cases(byte_rates, packet_rates), settings, seconds)
        if as_json:
            click.echo(json.dumps({"rows": [asdict(row) for row in rows]}, indent=2))
        else:
            _print_rates(rows)


def _update_row(backend: str, plan: updates.Plan) -> updates.UpdateRow:
    with _scratch_settings() as settings:
        return updates.measure_updates(backend, plan, settings)


def _print_updates(rows: Iterator[updates.UpdateRow]) -> None:
    heads = ("back end", "rules", "median ms", "99% ms", "burst", "rules/s", "resident MB")
    click.echo(_UPDATE_COLUMNS.format(*heads))
    for row in rows:
        delays = (f"{row.median_ms:.2f}", f"{row.p99_ms:.2f}")
        burst = (f"{row.burst:,}", f"{row.burst_per_second:,.0f}")
        resident = " ".join(f"{size:.0f}" for size in row.resident_mb)
        click.echo(_UPDATE_COLUMNS.format(row.backend, f"{row.rules:,}", *delays, *burst, resident))


@main.command("updates")
@click.option(
    "-b",
    "--backend",
    "backends",
    type=click.Choice(list(updates.SIZES)),
    multiple=True,
    help="Default: both.",
)
@click.option(
    "-n",
    "--size",
    type=click.IntRange(1),
    help="Rules in force. Default: 100,000 on XDP, 10,000 on nftables.",
)
@click.option("--samples", type=click.IntRange(1), default=500, help="Single rules to time.")
@click.option("--burst", type=click.IntRange(1), help="Rules at once. Default: a fifth of -n.")
@click.option(
    "--churn",
    type=click.IntRange(0),
    default=0,
    help="Rules to announce and withdraw while memory is watched. A million take minutes.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def updates_command(
    backends: Sequence[str],
    size: int | None,
    samples: int,
    burst: int | None,
    churn: int,
    as_json: bool,
) -> None:
    """Time `fs2kernel hook stdin`, from a line written to a packet dropped."""
    sizes = {name: size or updates.SIZES[name] for name in backends or updates.SIZES}
    rows = (
        _update_row(name, updates.Plan(rules, samples, burst or max(rules // 5, 1), churn))
        for name, rules in sizes.items()
    )
    if as_json:
        click.echo(json.dumps({"rows": [asdict(row) for row in rows]}, indent=2))
    else:
        _print_updates(rows)


if __name__ == "__main__":
    main()
