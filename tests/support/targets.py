"""The ways of enforcing rules. Each must behave like the others."""

from dataclasses import dataclass

from fs2kernel.settings import Settings


@dataclass(frozen=True)
class Target:
    name: str
    backend: str
    strategy: str = "auto"
    toolchain: str = "clang"

    def __str__(self):
        return self.name

    def settings(self, **others):
        """The state directory is the test's own, by way of the `namespace` fixture."""
        return Settings(
            backend=self.backend, strategy=self.strategy, toolchain=self.toolchain, **others
        )

    @property
    def arguments(self):
        """The same choice on the command line."""
        for_xdp = ["--strategy", self.strategy, "--toolchain", self.toolchain]
        return [
            "--backend",
            self.backend,
            *(for_xdp if self.backend == "xdp" else ["--policer", "inline"]),
        ]


NFT = Target("nft", "nft")
XDP_CODE = Target("xdp-code", "xdp", "code")
XDP_TABLE = Target("xdp-table", "xdp", "table")
TARGETS = (NFT, XDP_CODE, XDP_TABLE)
BCC_TARGETS = (Target("bcc-code", "xdp", "code", "bcc"), Target("bcc-table", "xdp", "table", "bcc"))
