"""What things are called in the table. The kernel side reads these names back."""

import re
from typing import NamedTuple

TABLE_NAME = "fs2kernel"
TABLE = f"netdev {TABLE_NAME}"

_OF_A_LOAD = re.compile(r"load_([A-Za-z0-9-]+)_")


class Names(NamedTuple):
    token: str  # in the names of chains and sets, which belong to one load
    lineage: str  # in those of counters and limits, which a load inherits from the last

    def local(self, name: str, view: int) -> str:
        return f"load_{self.token}_view{view}_{name}" if view else f"load_{self.token}_{name}"

    def entry(self, view: int) -> str:
        return self.local("enter", view)

    def matched(self, rule_id: str) -> str:
        return f"matched_{self.lineage}_{rule_id}"

    def over(self, rule_id: str) -> str:
        return f"over_{self.lineage}_{rule_id}"

    def limit(self, rule_id: str, rate: str) -> str:
        """The kernel cannot change a limit, so another rate needs another name."""
        return f"limit_{self.lineage}_{rule_id}_{re.sub('[ /]', '_', rate)}"

    def pace(self, owner: str, rate: int) -> str:
        return f"pace_{self.lineage}_{owner}_{rate}"

    @property
    def long_chains(self) -> str:
        return f"long_chains_{self.lineage}"


def token_of(name: str) -> str | None:
    """The load that a chain or a set belongs to."""
    found = _OF_A_LOAD.match(name)
    return found[1] if found else None
