// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* Collecting the actions of the rules that match, and carrying them out. */

/* A rule, as the actions see it. A lower label is a higher precedence. */
struct hit {
	u32 label;
	u32 slot; /* its counter */
	u32 action; /* ACTION_* bits, and the DSCP in the low six */
	u32 limiter; /* a cell reference */
};

/* For each kind of action: the label of the best rule that has it, above that rule's operand. */
struct outcome {
	u64 actions;
	u64 mark, byte_rate, packet_rate;
};

#define HAS(outcome, kinds) ((FS_ACTIONS & (kinds)) && ((outcome)->actions & (kinds)))

INLINE void clear_outcome(struct outcome *outcome)
{
	outcome->actions = 0;
	outcome->mark = outcome->byte_rate = outcome->packet_rate = -1;
}

INLINE void offer(u64 *best, u64 kind, const struct hit *hit, u32 operand)
{
	u64 bid = (u64)hit->label << 32 | operand;

	if (!(FS_ACTIONS & kind))
		return;
	if (!(FS_ACTIONS & ACTION_CONTINUE))
		*best = operand;
	else if (hit->action & kind && bid < *best)
		*best = bid;
}

/* Hits may come in any order. */
INLINE void collect(struct outcome *outcome, const struct hit *hit)
{
	outcome->actions |= hit->action;
	offer(&outcome->mark, ACTION_MARK, hit, hit->action);
	offer(&outcome->byte_rate, ACTION_BYTE_RATE, hit, hit->limiter);
	offer(&outcome->packet_rate, ACTION_PACKET_RATE, hit, hit->limiter);
}

/* A packet that one budget refuses is not charged to the other. */
INLINE int over_rate(const struct outcome *outcome, u64 length)
{
	struct budget *bytes = &((struct limiter *)cell_at((u32)outcome->byte_rate))->bytes;
	struct budget *packets = &((struct limiter *)cell_at((u32)outcome->packet_rate))->packets;
	u64 now = ticks_now();
	u32 over_slot;

	if (HAS(outcome, ACTION_PACKET_RATE) && is_spent(packets, now)) {
		over_slot = packets->over_slot;
	} else if (HAS(outcome, ACTION_BYTE_RATE) && is_spent(bytes, now)) {
		over_slot = bytes->over_slot;
	} else {
		if (HAS(outcome, ACTION_PACKET_RATE))
			charge(packets, now, 1);
		if (HAS(outcome, ACTION_BYTE_RATE))
			charge(bytes, now, length);
		return 0;
	}
	count(over_slot, length);
	return 1;
}

/* Keeps the ECN bits, and mends the IPv4 checksum as in RFC 1624. */
INLINE void rewrite_dscp(u8 *start, u8 *end, u64 dscp, int ipv6)
{
	struct frame frame;

	if (!find_network(start, end, &frame))
		return;
	u8 *ip = frame.network;
	u32 old = BE16(AT(u16, ip, 0)), shift = ipv6 ? 6 : 2;
	u32 new = (old & ~(0x3f << shift)) | dscp << shift;

	if (new == old)
		return;
	AT(u16, ip, 0) = BE16(new);
	if (!ipv6) {
		u32 sum = (BE16(AT(u16, ip, 10)) ^ 0xffff) + (old ^ 0xffff) + new;

		sum = (sum & 0xffff) + (sum >> 16);
		AT(u16, ip, 10) = BE16(~(sum + (sum >> 16)));
	}
}

INLINE int act(struct xdp_md *context, const struct outcome *outcome, u64 length, int ipv6)
{
	if (HAS(outcome, ACTION_DISCARD))
		return XDP_DROP;
	if (HAS(outcome, ACTION_BYTE_RATE | ACTION_PACKET_RATE) && over_rate(outcome, length))
		return XDP_DROP;
	/* The frame is found again: a pointer kept from the parser would fork the verifier's walk. */
	if (HAS(outcome, ACTION_MARK))
		rewrite_dscp((u8 *)(long)READ_ONCE(context->data),
			     (u8 *)(long)READ_ONCE(context->data_end), outcome->mark & 0x3f, ipv6);
	return XDP_PASS;
}
