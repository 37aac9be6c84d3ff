// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The yardstick: parse IPv4, look up once in the kernel's hash map, count a hit.
 * It does no more than the flood rules need: no VLAN tags, no IPv6, no atomic add. */

struct flow {
	u32 victim;
	u16 source_port, protocol;
};

struct attack {
	u32 shortest, longest;
	u64 packets;
};

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_HASH);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, struct flow);
	MAP_TYPE(value, struct attack);
} attacks SEC(".maps");

SEC("xdp.frags")
int one_lookup(struct xdp_md *context)
{
	u8 *frame = (void *)(long)context->data, *end = (void *)(long)context->data_end;
	u8 *ip = frame + 14;

	if (ip + 20 > end || *(u16 *)(frame + 12) != BE16(0x0800))
		return XDP_PASS;
	u8 *ports = ip + (ip[0] & 0xf) * 4;
	if (ports + 2 > end)
		return XDP_PASS;

	struct flow flow = { *(u32 *)(ip + 16), *(u16 *)ports, ip[9] };
	struct attack *attack = bpf_map_lookup_elem(&attacks, &flow);
	u32 length = BE16(*(u16 *)(ip + 2));
	if (!attack || length < attack->shortest || length > attack->longest)
		return XDP_PASS;
	attack->packets++;
	return XDP_DROP;
}
