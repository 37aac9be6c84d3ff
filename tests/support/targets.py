"""The ways of enforcing rules. Each must behave like the others."""

from dataclasses import dataclass

from fs2kernel.settings import Settings


@dataclass(frozen=True)
class Target:
    name: str
    backend: str
    strategy: str = "auto"

    def __str__(self):
        return self.name

    def settings(self, **others):
        """The state directory is the test's own, by way of the `namespace` fixture."""
        return Settings(backend=self.backend, strategy=self.strategy, **others)

    @property
    def arguments(self):
        """The same choice on the command line."""
        strategy = ["--strategy", self.strategy] if self.backend == "xdp" else []
        return ["--backend", self.backend, *strategy]


NFT = Target("nft", "nft")
XDP_CODE = Target("xdp-code", "xdp", "code")
XDP_TABLE = Target("xdp-table", "xdp", "table")
TARGETS = (NFT, XDP_CODE, XDP_TABLE)
