// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * Sends packets toward a next hop, which is looked up for each of them. On the egress of our hop
 * device this gets redirected packets, which the kernel has forwarded there, and copies.
 * Anywhere else it makes those copies.
 */

enum { AF_INET = 2, AF_INET6 = 10, ETH_P_IP = 0x0800, ETH_P_IPV6 = 0x86dd, ETH_HLEN = 14 };
enum { FIB_FOUND = 0, FIB_NO_NEIGHBOUR = 7, FIB_TOO_BIG = 8 };

/* kernel/tc/steering.py has the same layout. */
struct target {
	u32 family, copy, address[4];
	u64 unreachable, too_big;
};

struct steering {
	u32 hop_ifindex, route_shift, route_mask, policer_mask;
	struct target targets[TARGETS];
};

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
	MAP_NUMBER(map_flags, BPF_F_MMAPABLE);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct steering);
} fs2k_steering SEC(".maps");

struct bpf_fib_lookup {
	u8 family, protocol;
	u16 ports[2], length;
	u32 ifindex, flow, source[4], destination[4], link[4];
};

struct bpf_redir_neigh {
	u32 family, address[4];
};

HELPER long (*const bpf_l3_csum_replace)(void *skb, u32 at, u64 from, u64 to, u64) = (void *)10;
HELPER long (*const bpf_clone_redirect)(void *skb, u32 ifindex, u64 flags) = (void *)13;
HELPER long (*const bpf_skb_vlan_pop)(void *skb) = (void *)19;
HELPER long (*const bpf_fib_lookup)(void *skb, void *query, int size, u32 flags) = (void *)69;
HELPER long (*const bpf_redirect_neigh)(u32 ifindex, void *hop, int size, u64) = (void *)152;

/* A copy has not been through the kernel's forwarding. Returns 0 if it may not go on. */
INLINE int forward_copy(struct __sk_buff *skb, int ipv4)
{
	u32 at = ETH_HLEN + (ipv4 ? 8 : 7);
	u8 ttl;

	for (int tag = 0; tag < MAX_VLAN_TAGS; tag++)
		bpf_skb_vlan_pop(skb);
	if (skb->protocol != (ipv4 ? BE16(ETH_P_IP) : BE16(ETH_P_IPV6)))
		return 0;
	if (bpf_skb_load_bytes(skb, at, &ttl, 1) || ttl <= 1)
		return 0;
	ttl--;
	if (ipv4 && bpf_l3_csum_replace(skb, ETH_HLEN + 10, BE16(0x0100), 0, 2))
		return 0;
	return !bpf_skb_store_bytes(skb, at, &ttl, 1, 0);
}

/* Looks in the VRF that the packet arrived in. Without `address`, for its own destination. */
INLINE long find_path(struct __sk_buff *skb, int ipv4, u32 *address, struct bpf_fib_lookup *path)
{
	long result;

	*path = (struct bpf_fib_lookup){ .family = ipv4 ? AF_INET : AF_INET6 };
	path->ifindex = skb->ingress_ifindex;
	if (ipv4) {
		bpf_skb_load_bytes(skb, ETH_HLEN + 12, path->source, 4);
		bpf_skb_load_bytes(skb, ETH_HLEN + 16, path->destination, 4);
	} else {
		bpf_skb_load_bytes(skb, ETH_HLEN + 8, path->source, 16);
		bpf_skb_load_bytes(skb, ETH_HLEN + 24, path->destination, 16);
	}
	if (address)
		__builtin_memcpy(path->destination, address, 16);
	result = bpf_fib_lookup(skb, path, sizeof(*path), 0);
	return result == FIB_NO_NEIGHBOUR ? FIB_FOUND : result;
}

INLINE int send_on(struct __sk_buff *skb, struct target *target)
{
	int ipv4 = target->family == AF_INET;
	struct bpf_fib_lookup path;
	struct bpf_redir_neigh hop;
	long result;

	if (target->copy && !forward_copy(skb, ipv4))
		return TC_DROP;
	result = find_path(skb, ipv4, target->address, &path);
	if (result != FIB_FOUND && result != FIB_TOO_BIG) {
		__sync_fetch_and_add(&target->unreachable, 1);
		if (target->copy)
			return TC_DROP;
		result = find_path(skb, ipv4, 0, &path);
	}
	if (result == FIB_TOO_BIG)
		__sync_fetch_and_add(&target->too_big, 1);
	if (result != FIB_FOUND)
		return TC_DROP;
	hop.family = path.family;
	__builtin_memcpy(hop.address, path.destination, 16);
	return bpf_redirect_neigh(path.ifindex, &hop, sizeof(hop), 0);
}

SEC("tc") int fs2k_steer(struct __sk_buff *skb)
{
	u32 zero = 0, mark = skb->mark;
	struct steering *steering = bpf_map_lookup_elem(&fs2k_steering, &zero);
	struct target *target;

	if (!steering)
		return TC_GO_ON;
	target = &steering->targets[((mark & steering->route_mask) >> steering->route_shift) % TARGETS];
	if (skb->ifindex == steering->hop_ifindex) {
		/* Or a tunnel would route its outer packet here too, and egress policers be charged. */
		skb->mark = mark & ~(steering->route_mask | steering->policer_mask);
		return target->family ? send_on(skb, target) : TC_DROP;
	}
	if (target->copy) {
		bpf_clone_redirect(skb, steering->hop_ifindex, 0);
		skb->mark = mark & ~steering->route_mask;
	}
	return TC_GO_ON;
}

/* bpf_fib_lookup is only for programs that the GPL covers, as this file's licence allows. */
char licence[] SEC("license") = "GPL";
