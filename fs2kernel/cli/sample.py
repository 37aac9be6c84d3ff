import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.errors import UsageError
from fs2kernel.rules.packet import parse_frame
from fs2kernel.settings import Settings
from fs2kernel.traffic.summary import summarise

if TYPE_CHECKING:
    from fs2kernel.kernel.sampling import SampledPacket, Sources

_STDOUT = Path("-")


@subcommand(
    "sample",
    "sudo fs2kernel sample --dev eth0",
    "sudo fs2kernel sample --count 1000 -w attack.pcapng",
    "sudo fs2kernel sample -w - | tshark -r -",
)
@options.devices("Only this interface. Repeat for more.")
@click.option(
    "-w", "--write", "path", type=options.path_type(), metavar="FILE", help="Write pcapng; - too."
)
@click.option("--count", type=click.IntRange(1, sys.maxsize), metavar="N", help="Stop after N.")
@options.json_switch("Print a line of JSON for each packet.")
@options.with_settings("code_points", "state_dir")
def command(
    devices: tuple[str, ...],
    path: Path | None,
    count: int | None,
    as_json: bool,
    settings: Settings,
) -> None:
    """Stream the packets of rules that say 'sample'.

    It follows later changes of the rules, until Ctrl-C. The pace is set by apply --sample-rate.
    """
    from fs2kernel.kernel.sampling import Sampler

    if path == _STDOUT and as_json:
        raise UsageError("pcapng and JSON cannot both go to stdout", "pass --no-json, or -w FILE")
    if path == _STDOUT and sys.stdout.isatty():
        raise UsageError("pcapng is not for a terminal", "pipe it into: tshark -r -")
    with suppress(KeyboardInterrupt), closing(Sampler(devices, settings, _announce)) as sampler:
        packets = islice(sampler, count)
        if path is not None:
            _write_capture(path, _with_json(packets, settings) if as_json else packets)
            return
        for packet in packets:
            (_print_json if as_json else _print_line)(packet, settings)


def _announce(sources: "Sources") -> None:
    output.warnings(
        f"the state directory does not describe the rules on {name}; check --state-dir"
        for name in sources.undescribed
    )
    if sources.devices:
        output.note(f"sampling on {', '.join(sources.devices)}")
    else:
        output.note("no rule in force samples; waiting for one that says 'sample'")


def _write_capture(path: Path, packets: Iterable["SampledPacket"]) -> None:
    from fs2kernel.traffic.pcapng import capture_of

    if path == _STDOUT:
        for piece in capture_of(packets):
            output.write(piece)
        return
    try:
        with path.open("wb") as file:
            for piece in capture_of(packets):
                file.write(piece)
                file.flush()
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None


def _with_json(packets: Iterable["SampledPacket"], settings: Settings) -> Iterator["SampledPacket"]:
    for packet in packets:
        _print_json(packet, settings)
        yield packet


def _summary(packet: "SampledPacket", settings: Settings) -> str:
    return summarise(parse_frame(packet.sample.frame, settings.code_points))


def _print_line(packet: "SampledPacket", settings: Settings) -> None:
    sample = packet.sample
    time = datetime.fromtimestamp(sample.time_ns / 1e9).strftime("%H:%M:%S.%f")
    place = f"{packet.device} {'out' if sample.outbound else 'in'}"
    output.say(f"{time} {place} {sample.rule_id} {_summary(packet, settings)}")


def _print_json(packet: "SampledPacket", settings: Settings) -> None:
    sample = packet.sample
    output.document(
        {
            "time": sample.time_ns / 1e9,
            "device": packet.device,
            "outbound": sample.outbound,
            "id": sample.rule_id,
            "text": packet.rule_text,
            "summary": _summary(packet, settings),
            "length": sample.length,
            "frame": sample.frame.hex(),
        }
    )
