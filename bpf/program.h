// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The entry point: parse, classify() by either strategy, act. */

INLINE int filter(struct xdp_md *context, struct packet *packet, int ipv6)
{
	UNTRACKED(struct outcome) gathered;
	struct outcome single, *outcome = &single;

	if (FS_ACTIONS & ACTION_CONTINUE)
		outcome = untracked(&gathered, packet->zero);
	clear_outcome(outcome);
	classify(packet, outcome, ipv6);
	return act(context, outcome, forget(packet->length, packet->zero), ipv6);
}

/* "frags" lets it attach where frames span buffers; the headers are in the first. */
SEC("xdp.frags") int fs2kernel(struct xdp_md *context)
{
	struct packet packet = { .zero = READ_ONCE(fs_memory.header.zero) };
	struct frame frame;
	int long_chain = 0;

	if (!find_network((u8 *)(long)context->data, (u8 *)(long)context->data_end, &frame))
		return XDP_PASS;
	if (FS_IPV4_FIELDS && frame.ethertype == BE16(ETHERTYPE_IPV4))
		return parse_ipv4(&frame, &packet) ? filter(context, &packet, 0) : XDP_PASS;
	if (!FS_IPV6_FIELDS || frame.ethertype != BE16(ETHERTYPE_IPV6) ||
	    !parse_ipv6(&frame, &packet, &long_chain))
		return XDP_PASS;
	if (unlikely(long_chain)) {
		count(SLOT_LONG_CHAINS, packet.length);
		if (FS_DROPS_LONG_CHAINS)
			return XDP_DROP;
	}
	return filter(context, &packet, 1);
}

char fs_license[] SEC("license") = "GPL";
