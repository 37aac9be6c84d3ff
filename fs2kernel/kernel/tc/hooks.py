"""Putting a BPF program on a device's ingress or egress, never in the place of somebody else's."""

from fs2kernel.errors import KernelError
from fs2kernel.kernel.driver import Device
from fs2kernel.kernel.rtnetlink import attribute
from fs2kernel.kernel.tc import clsact
from fs2kernel.kernel.tc.clsact import Filter, Hook

_NAME_PREFIX = "fs2k"
_FD, _NAME, _FLAGS, _ID = 6, 7, 8, 11
_DIRECT_ACTION = 1
_HANDLE = 1


def attach_program(device: Device, outbound: bool, priority: int, fd: int, name: str) -> None:
    """Takes the place of our program at that priority, if there is one, in one step."""
    hook = Hook(device, outbound, priority)
    for found in clsact.filters(hook):
        if not _is_ours(found):
            raise hook.taken_by(found.kind)
    name = name if name.startswith(_NAME_PREFIX) else f"{_NAME_PREFIX}-{name}"
    options = attribute(_FD, fd) + attribute(_NAME, name) + attribute(_FLAGS, _DIRECT_ACTION)
    clsact.ensure(device, outbound)
    try:
        clsact.put_filters(hook, "bpf", {_HANDLE: options})
    except KernelError:
        clsact.release(device)
        raise


def detach_program(device: Device, outbound: bool, priority: int) -> None:
    hook = Hook(device, outbound, priority)
    if handles := [found.handle for found in clsact.filters(hook) if _is_ours(found)]:
        clsact.delete_filters(hook, "bpf", handles)
        clsact.release(device)


def attached_program(
    device: Device, outbound: bool, priority: int, name: str = _NAME_PREFIX
) -> int | None:
    """The id of our program there, if its name starts so."""
    ours = (f for f in clsact.filters(Hook(device, outbound, priority)) if _is_ours(f, name))
    return next((found.options.number(_ID) for found in ours), None)


def _is_ours(found: Filter, name: str = _NAME_PREFIX) -> bool:
    return found.kind == "bpf" and found.options.text(_NAME).startswith(name)
