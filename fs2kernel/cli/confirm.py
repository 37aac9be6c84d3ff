from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.settings import Settings


@subcommand("confirm", "sudo fs2kernel confirm", "sudo fs2kernel confirm --dev eth0")
@options.devices("Only this interface. Repeat for more.")
@options.as_json
@options.with_settings("state_dir")
def command(devices: tuple[str, ...], as_json: bool, settings: Settings) -> None:
    """Keep the rules of an `apply --confirm`, which are otherwise rolled back."""
    kept = api.confirm(devices, settings)
    if as_json:
        output.document({"confirmed": kept})
    else:
        announce(kept)


def announce(kept: list[str]) -> None:
    output.say(f"Confirmed the rules on {', '.join(kept)}.")
