// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * Where the filter runs: XDP for inbound packets, and tc for outbound ones.
 *
 * XDP has no packet mark, so it leaves a note in front of the frame for a tc program. Where the
 * kernel or the driver cannot carry a note, XDP leaves the packet unchanged, and that program
 * takes a second look: it classifies again, and only rewrites and marks.
 */

enum place { IN_XDP, SECOND_LOOK, OUTBOUND };

struct hook {
	void *context;
	enum place place; /* always a constant */
};

struct note {
	u32 magic, value, mask;
	u32 apn; /* the word that tells the APN writer what to do, or 0 */
};

#define XDP_OF(hook) ((struct xdp_md *)(hook).context)
#define SKB_OF(hook) ((struct __sk_buff *)(hook).context)
#define IN_TC(hook) ((hook).place != IN_XDP)
#define FROM_CONTEXT(hook, member) \
	((u8 *)(IN_TC(hook) ? GET(SKB_OF(hook), member) : GET(XDP_OF(hook), member)))

INLINE int verdict(struct hook hook, int drop)
{
	if (IN_TC(hook))
		return drop && hook.place == OUTBOUND ? TC_DROP : TC_GO_ON;
	return drop ? XDP_DROP : XDP_PASS;
}

INLINE u32 ifindex_of(struct hook hook)
{
	return IN_TC(hook) ? GET(SKB_OF(hook), ifindex) : GET(XDP_OF(hook), ingress_ifindex);
}

INLINE u64 frame_length(struct hook hook)
{
	return IN_TC(hook) ? GET(SKB_OF(hook), len) : bpf_xdp_get_buff_len(XDP_OF(hook));
}

/* In tc, the outer VLAN tag may be kept beside the frame. */
INLINE u32 tags_beside(struct hook hook)
{
	return IN_TC(hook) ? GET(SKB_OF(hook), vlan_present) : 0;
}

INLINE int find_frame(struct hook hook, struct frame *frame)
{
	return find_network(FROM_CONTEXT(hook, data), FROM_CONTEXT(hook, data_end),
			    FS_MAX_VLAN_TAGS - !!tags_beside(hook), frame);
}

INLINE void follow_note(struct __sk_buff *skb, const struct note *note)
{
	SET(skb, mark, (GET(skb, mark) & ~note->mask) | note->value);
	if (FS_ACTIONS & ACTION_APN && note->apn)
		SET(skb, priority, (GET(skb, priority) & 0xf) | note->apn);
}

/* False if the note cannot be left. */
INLINE int leave_note(struct hook hook, const struct note *note)
{
	if (IN_TC(hook)) {
		follow_note(SKB_OF(hook), note);
		return 1;
	}
	if (!FS_HAS_METADATA || bpf_xdp_adjust_meta(XDP_OF(hook), -(int)sizeof(*note)))
		return 0;
	struct note *room = (void *)FROM_CONTEXT(hook, data_meta);

	if ((u8 *)(room + 1) > FROM_CONTEXT(hook, data))
		return 0;
	*room = *note;
	return 1;
}

INLINE const struct note *note_on(struct hook hook)
{
	const struct note *note = (void *)FROM_CONTEXT(hook, data_meta);

	return (u8 *)(note + 1) <= FROM_CONTEXT(hook, data) && note->magic == NOTE_MAGIC ? note : 0;
}
