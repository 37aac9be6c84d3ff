"""Building the programs in bpf/tc."""

from collections.abc import Iterator
from contextlib import contextmanager

from fs2kernel.backends.xdp.source import HANDOFF_MAGIC, header
from fs2kernel.kernel import clang, libbpf
from fs2kernel.lower.marks import mark_slice
from fs2kernel.rules.packet import MAX_VLAN_TAGS
from fs2kernel.settings import Settings

HANDOFF, STEER = "fs2k_handoff", "fs2k_steer"
TARGETS = 64  # more than the route field can name


def require_toolchain() -> None:
    clang.find_clang()
    libbpf.library()


@contextmanager
def loaded(name: str, settings: Settings) -> Iterator[int]:
    """The program's descriptor."""
    constants = {
        "HANDOFF_MAGIC": HANDOFF_MAGIC,
        "POLICER_MASK": mark_slice(settings.mark_mask).policer.mask,
        "MAX_VLAN_TAGS": MAX_VLAN_TAGS,
        "TARGETS": TARGETS,
    }
    defines = "".join(f"#define {key} {value:#x}u\n" for key, value in constants.items())
    source = defines + header("kernel.h") + header(f"tc/{name.removeprefix('fs2k_')}.h")
    with libbpf.BpfObject(clang.build(source, settings.state_dir / "cache")) as built:
        built.load(name)
        yield built.program_fd(name)
