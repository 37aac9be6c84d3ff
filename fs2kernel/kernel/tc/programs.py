"""Building the programs in bpf/tc."""

from collections.abc import Iterator
from contextlib import contextmanager

from fs2kernel.backends.xdp.source import header
from fs2kernel.kernel import clang, libbpf
from fs2kernel.rules.packet import MAX_VLAN_TAGS
from fs2kernel.settings import Settings

STEER = "fs2k_steer"
TARGETS = 64  # more than the route field can name


def require_toolchain() -> None:
    clang.find_clang()
    libbpf.library()


@contextmanager
def loaded(name: str, settings: Settings) -> Iterator[int]:
    """The program's descriptor."""
    constants = {
        "MAX_VLAN_TAGS": MAX_VLAN_TAGS,
        "TARGETS": TARGETS,
    }
    defines = "".join(f"#define {key} {value:#x}u\n" for key, value in constants.items())
    source = defines + header("kernel.h") + header(f"tc/{name.removeprefix('fs2k_')}.h")
    with libbpf.BpfObject(clang.build(source, settings.state_dir / "cache")) as built:
        built.load(name)
        yield built.program_fd(name)
