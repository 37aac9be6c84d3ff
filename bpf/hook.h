// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The two places where the filter runs: XDP for inbound packets, and tc for outbound ones. */

struct hook {
	void *context;
	int outbound; /* always a constant */
};

#define XDP_OF(hook) ((struct xdp_md *)(hook).context)
#define SKB_OF(hook) ((struct __sk_buff *)(hook).context)
#define FROM_CONTEXT(hook, member) \
	((u8 *)(long)((hook).outbound ? READ_ONCE(SKB_OF(hook)->member) : READ_ONCE(XDP_OF(hook)->member)))

INLINE int verdict(struct hook hook, int drop)
{
	if (hook.outbound)
		return drop ? TC_DROP : TC_GO_ON;
	return drop ? XDP_DROP : XDP_PASS;
}

INLINE u32 ifindex_of(struct hook hook)
{
	return hook.outbound ? SKB_OF(hook)->ifindex : XDP_OF(hook)->ingress_ifindex;
}

INLINE u64 frame_length(struct hook hook)
{
	return hook.outbound ? SKB_OF(hook)->len : bpf_xdp_get_buff_len(XDP_OF(hook));
}

/* On the way out, the outer VLAN tag may be kept beside the frame. */
INLINE u32 tags_beside(struct hook hook)
{
	return hook.outbound ? SKB_OF(hook)->vlan_present : 0;
}

INLINE int find_frame(struct hook hook, struct frame *frame)
{
	return find_network(FROM_CONTEXT(hook, data), FROM_CONTEXT(hook, data_end),
			    FS_MAX_VLAN_TAGS - !!tags_beside(hook), frame);
}

/* XDP has no packet mark, so it leaves this in front of the frame for a tc program. */
struct handoff {
	u32 magic, value, mask;
};

/* False where the driver has no room for it. */
INLINE int set_mark(struct hook hook, u32 value, u32 mask)
{
	if (hook.outbound) {
		SKB_OF(hook)->mark = (SKB_OF(hook)->mark & ~mask) | value;
		return 1;
	}
	if (bpf_xdp_adjust_meta(XDP_OF(hook), -(int)sizeof(struct handoff)))
		return 0;
	struct handoff *handoff = (void *)FROM_CONTEXT(hook, data_meta);

	if ((u8 *)(handoff + 1) > FROM_CONTEXT(hook, data))
		return 0;
	*handoff = (struct handoff){ HANDOFF_MAGIC, value, mask };
	return 1;
}
