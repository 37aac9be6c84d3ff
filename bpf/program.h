// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The entry points: parse, classify() by either strategy, act. */

INLINE int filter(struct hook hook, struct packet *packet, int ipv6)
{
	UNTRACKED(struct outcome) gathered;
	struct outcome single, *outcome = &single;

	if (FS_ACTIONS & ACTION_CONTINUE)
		outcome = untracked(&gathered, packet->zero);
	clear_outcome(outcome);
	classify(packet, outcome, ipv6);
	return act(hook, outcome, forget(packet->length, packet->zero), ipv6);
}

INLINE int run(struct hook hook)
{
	struct packet packet = { .zero = READ_ONCE(fs_memory.header.zero) };
	struct frame frame;
	int long_chain = 0;

	if (!find_frame(hook, &frame))
		return verdict(hook, 0);
	if (FS_VIEWS > 1)
		packet.view = forget(FS_VIEW_OF(ifindex_of(hook), hook.outbound), packet.zero);
	if (FS_IPV4_FIELDS && frame.ethertype == BE16(ETHERTYPE_IPV4))
		return parse_ipv4(&frame, &packet) ? filter(hook, &packet, 0) : verdict(hook, 0);
	if (!FS_IPV6_FIELDS || frame.ethertype != BE16(ETHERTYPE_IPV6) ||
	    !parse_ipv6(&frame, &packet, &long_chain))
		return verdict(hook, 0);
	if (unlikely(long_chain) && FS_BOUNDS_CHAINS(forget(packet.view, packet.zero))) {
		count(SLOT_LONG_CHAINS, packet.length);
		if (FS_DROPS_LONG_CHAINS)
			return verdict(hook, 1);
	}
	return filter(hook, &packet, 1);
}

/* "frags" lets it attach where frames span buffers; the headers are in the first. */
PROGRAM("xdp.frags") int fs2kernel(struct xdp_md *context)
{
	return run((struct hook){ context, 0 });
}

#if FS_OUTBOUND
enum { LONGEST_HEADERS = 14 + 4 * FS_MAX_VLAN_TAGS + 40 + FS_MAX_CHAIN + 14 };

PROGRAM("tc") int fs2k_outbound(struct __sk_buff *skb)
{
	u32 headers = skb->len < LONGEST_HEADERS ? skb->len : LONGEST_HEADERS;
	u64 start = READ_ONCE(skb->data), end = READ_ONCE(skb->data_end);

	if (end - start < headers)
		bpf_skb_pull_data(skb, headers);
	/* A forwarded packet still names the policer that it passed on its way in. */
	skb->mark &= ~FS_POLICER_MASK;
	return run((struct hook){ skb, 1 });
}
#endif

#ifndef FS_BCC
char fs_license[] SEC("license") = "GPL";
#endif
