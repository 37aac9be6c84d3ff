"""Runs nft commands as one transaction: by the official bindings, else by the `nft` program."""

import os
import shutil
import subprocess

from fs2kernel.errors import KernelError

NOT_PERMITTED = "nftables needs the CAP_NET_ADMIN capability", "run the command with sudo"


def run(commands: str) -> None:
    """Acts on the calling thread's network namespace. All commands take effect, or none."""
    errors = _by_bindings(commands)
    if errors is None:
        errors = _by_program(commands)
    if "Operation not permitted" in errors:
        raise KernelError(*NOT_PERMITTED)
    if errors:
        # Later messages only follow from the first.
        first = errors.strip().partition("\n")[0].split("Error: ")[-1]
        raise KernelError(f"nftables refused the rules: {first}")


def _by_bindings(commands: str) -> str | None:
    """The error text, empty on success; None without the bindings or their library."""
    try:
        import nftables

        # A context's socket stays in the namespace where it was made, so none is kept.
        context = nftables.Nftables()
    except (ImportError, OSError, AttributeError):
        return None
    status, _, errors = context.cmd(commands.encode())
    return str(errors.decode(errors="replace") or f"status {status}") if status else ""


def _by_program(commands: str) -> str:
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    program = shutil.which("nft", path=path)
    if program is None:
        raise KernelError("the nft program is missing", "run `apt-get install nftables`")
    try:
        done = subprocess.run(
            [program, "-f", "-"],
            input=commands.encode(),
            capture_output=True,
            env={**os.environ, "LC_ALL": "C"},
            check=False,
        )
    except OSError as error:
        raise KernelError(f"cannot run {program}: {error.strerror}") from error
    status = done.returncode
    return (done.stderr.decode(errors="replace") or f"status {status}") if status else ""
