// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The entry points: parse, classify() by either strategy, act. */

INLINE int filter(struct hook hook, struct packet *packet, int ipv6)
{
	UNTRACKED(struct outcome) gathered;
	struct outcome single, *outcome = &single;

	if (FS_SEVERAL_HITS)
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

	packet.slot_mask = hook.place == SECOND_LOOK ? 0 : -1;
	if (!find_frame(hook, &frame))
		return verdict(hook, 0);
	if (FS_VIEWS > 1)
		packet.view = forget(FS_VIEW_OF(ifindex_of(hook), hook.place == OUTBOUND), packet.zero);
	if (FS_IPV4_FIELDS && frame.ethertype == BE16(ETHERTYPE_IPV4))
		return parse_ipv4(&frame, &packet) ? filter(hook, &packet, 0) : verdict(hook, 0);
	if (!FS_IPV6_FIELDS || frame.ethertype != BE16(ETHERTYPE_IPV6) ||
	    !parse_ipv6(&frame, &packet, &long_chain))
		return verdict(hook, 0);
	if (unlikely(long_chain) &&
	    fs_memory.header.views[packet.view & (FS_VIEWS - 1)].bounds_chains) {
		count(SLOT_LONG_CHAINS & packet.slot_mask, packet.length);
		if (FS_DROPS_LONG_CHAINS)
			return verdict(hook, 1);
	}
	return filter(hook, &packet, 1);
}

/* "frags" lets it attach where frames span buffers; the headers are in the first. */
PROGRAM("xdp.frags") int fs2kernel(struct xdp_md *context)
{
	return run((struct hook){ context, IN_XDP });
}

INLINE int run_in_tc(struct __sk_buff *skb, enum place place)
{
	enum { LONGEST_HEADERS = 14 + 4 * FS_MAX_VLAN_TAGS + 40 + FS_MAX_CHAIN + 14 };
	struct hook hook = { skb, place };
	const struct note *note = place == SECOND_LOOK ? note_on(hook) : 0;

	/* A number that came from elsewhere must not spend a policer's budget. */
	SET(skb, mark, GET(skb, mark) & ~FS_POLICER_MASK);
	if (FS_ACTIONS & ACTION_APN && place == SECOND_LOOK)
		SET(skb, priority, GET(skb, priority) & ~APN_GENERATION);
	if (note) {
		follow_note(skb, note);
		return TC_GO_ON;
	}
	u64 length = frame_length(hook), headers = length < LONGEST_HEADERS ? length : LONGEST_HEADERS;

	if ((u64)FROM_CONTEXT(hook, data_end) - (u64)FROM_CONTEXT(hook, data) < headers)
		bpf_skb_pull_data(skb, headers);
	return run(hook);
}

#if FS_LEAVES_NOTES
PROGRAM("tc") int fs2k_inbound(struct __sk_buff *skb)
{
	return run_in_tc(skb, SECOND_LOOK);
}
#endif

#if FS_OUTBOUND
PROGRAM("tc") int fs2k_outbound(struct __sk_buff *skb)
{
	return run_in_tc(skb, OUTBOUND);
}
#endif

#ifndef FS_BCC
char fs_license[] SEC("license") = "GPL";
#endif
