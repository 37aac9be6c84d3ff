"""Numbers that the drafts leave unassigned. The defaults are provisional, and all can be set.

Precedence and rule ids always go by the defaults, so they are the same at every site.
"""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class CodePoints:
    # Flowspec version 2, in the private SAFI range.
    v2_safi: int = 241
    v2_vpn_safi: int = 242
    ip_basic_family: int = 256
    ip_extended_family: int = 280
    basic_component_step: int = 10  # a basic component's type is its version 1 type times this
    # Components of the IP Extended family.
    destination_bits: int = 1010
    source_bits: int = 1020
    apn_id_v2: int = 1030
    # The APN ID component in version 1.
    apn_id: int = 240
    # Communities: the type octet of the four actions, and subtypes.
    apn_action_type: int = 0x80
    apn_mark: int = 0xF0
    apn_partial_mark: int = 0xF1
    apn_inherit: int = 0xF2
    apn_stitch: int = 0xF3
    grouping: int = 0xF4
    # In packets.
    apn_option: int = 0x13
    apn_srh_tlv: int = 5
    apn_id_type_32: int = 1
    apn_id_type_64: int = 2
    apn_id_type_128: int = 3

    @property
    def apn_id_sizes(self) -> dict[int, int]:
        """Octets, by ID type."""
        return {self.apn_id_type_32: 4, self.apn_id_type_64: 8, self.apn_id_type_128: 16}


DEFAULT_CODE_POINTS = CodePoints()
