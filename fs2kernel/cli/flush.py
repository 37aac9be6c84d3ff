from fs2kernel import api
from fs2kernel.cli import options, output
from fs2kernel.cli.command import subcommand
from fs2kernel.settings import Settings


@subcommand("flush", "sudo fs2kernel flush", "sudo fs2kernel flush --dev eth0")
@options.devices("Only this interface. Repeat for more.")
@options.as_json
@options.with_settings("state_dir")
def command(devices: tuple[str, ...], as_json: bool, settings: Settings) -> None:
    """Remove all that fs2kernel installed, and nothing else."""
    cleared = api.flush(devices, settings)
    if as_json:
        output.document({"flushed": cleared})
    elif cleared:
        output.say(f"Removed the rules from {', '.join(cleared)}.")
    else:
        output.say("No rules to remove.")
