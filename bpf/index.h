// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * The classifier of the `table` strategy: a walk through the index that
 * fs2kernel/backends/xdp/index.py builds and cells.py lays out.
 *
 * A chain links rules and probes in order of their best precedence, so it is left as soon as
 * nothing in it can beat the rule already found. A probe hashes some bits of the packet and leads
 * to another chain. Rules that continue have an index of their own, which is walked second.
 */

#define INDEX(ipv6, features) (((ipv6) ? FS_IPV6_INDEX : FS_IPV4_INDEX) & (features))
/* Without these, a walk is one straight descent, and the first rule that fits is the answer. */
#define BRANCHES(ipv6) INDEX(ipv6, ~INDEX_PROBES)
#define COMPARES(ipv6, word) (((ipv6) ? FS_IPV6_COMPARED : FS_IPV4_COMPARED) >> (word) & 1)
#define HASHES(ipv6, word) (((ipv6) ? FS_IPV6_HASHED : FS_IPV4_HASHED) >> (word) & 1)

struct pattern {
	u64 value, mask;
};

struct rule {
	struct hit hit;
	u32 next;
	u32 lists; /* what one range or mask cannot say, as a tree of `struct list`; or 0 */
	u32 flags_value, flags_mask;
	u64 low, high; /* the bounds of each lane, prepared as outside_lanes() needs them */
	struct pattern wide[KEY_WORDS - WORD_ADDRESS]; /* IPv4 has only the first */
};

struct probe {
	u32 label;
	u32 next;
	u32 table; /* the octet at which its slots start */
	u32 shift;
	u64 seed;
	u64 masks[KEY_WORDS];
};

/* Picks the target whose number is that of the bounds that a field reaches. */
struct list {
	u32 field; /* key word, then shift, then mask: 3, 6 and 23 bits from the bottom */
	u32 bounds[LIST_TARGETS - 1];
	u32 targets[LIST_TARGETS];
};

struct walk {
	u64 key[KEY_WORDS];
	u64 length, view, slot_mask;
	u64 limit; /* the label of the best rule that ends evaluation */
	u64 best; /* that rule's cell */
	u64 on_trial; /* the rule whose lists are being checked */
	u64 depth;
	u32 chains[INDEX_DEPTH]; /* what is left of the chains that led here */
};

INLINE void make_key(u64 *key, const struct packet *packet, int ipv6)
{
	u64 lanes = 0, flags = 0, protocol = packet->protocol;

	if (USES(ipv6, FIELD_SOURCE_PORT | FIELD_DESTINATION_PORT))
		lanes = packet->ports + (packet->ports & 0xffff0000); /* makes room for a guard bit */
	if (USES(ipv6, FIELD_PACKET_LENGTH))
		lanes |= packet->length << SHIFT_PACKET_LENGTH;
	if (USES(ipv6, FIELD_DSCP))
		lanes |= packet->dscp << SHIFT_DSCP;
	if (USES(ipv6, FIELD_TRANSPORT))
		lanes |= packet->transport << SHIFT_TRANSPORT;

	if (USES(ipv6, FIELD_ICMP_TYPE | FIELD_ICMP_CODE))
		flags = packet->ports >> 16;
	if (USES(ipv6, FIELD_TCP_FLAGS)) {
		u64 tcp = (s64)((protocol ^ PROTOCOL_TCP) - 1) >> 63;

		OPAQUE(tcp);
		flags = (flags & ~tcp) | (packet->tcp_flags & tcp);
	}
	if (USES(ipv6, FIELD_PROTOCOL))
		flags |= protocol << SHIFT_PROTOCOL;
	if (USES(ipv6, FIELD_FRAGMENT))
		flags |= packet->fragment << SHIFT_FRAGMENT;
	if (USES(ipv6, FIELD_TCP_OR_UDP)) {
		u64 either = (protocol ^ PROTOCOL_TCP) * (protocol ^ PROTOCOL_UDP) - 1;

		OPAQUE(either);
		flags |= either >> 63 << SHIFT_TCP_OR_UDP;
	}
	if (COMPARES(ipv6, WORD_LANES))
		key[WORD_LANES] = BRANCHES(ipv6) ? lanes : forget(lanes, packet->zero);
	if (COMPARES(ipv6, WORD_FLAGS))
		key[WORD_FLAGS] = BRANCHES(ipv6) ? flags : forget(flags, packet->zero);
#pragma unroll
	for (int word = 0; word < 4; word++)
		if (COMPARES(ipv6, WORD_ADDRESS + word))
			key[WORD_ADDRESS + word] = packet->address[word];
	if (COMPARES(ipv6, WORD_FLOW_LABEL))
		key[WORD_FLOW_LABEL] = packet->flow_label;
}

/* Checks five ranges at once: a lane's guard bit survives a subtraction that does not borrow. */
INLINE u64 outside_lanes(const struct rule *rule, u64 lanes)
{
	return ~((lanes + rule->low) & (rule->high - lanes)) & LANE_GUARDS;
}

INLINE int fits(const struct rule *rule, const u64 *key, int ipv6)
{
	u64 wrong = 0;

	if (COMPARES(ipv6, WORD_LANES))
		wrong = outside_lanes(rule, key[WORD_LANES]);
	if (COMPARES(ipv6, WORD_FLAGS))
		wrong |= (key[WORD_FLAGS] & rule->flags_mask) ^ rule->flags_value;
#pragma unroll
	for (int word = WORD_ADDRESS; word < KEY_WORDS; word++) {
		const struct pattern *pattern = &rule->wide[word - WORD_ADDRESS];

		if (COMPARES(ipv6, word))
			wrong |= (key[word] & pattern->mask) ^ pattern->value;
	}
	OPAQUE(wrong);
	return !wrong;
}

INLINE u64 mix(u64 hash, u64 seed)
{
	return (hash ^ hash >> 32) * seed;
}

/* The chain in the packet's slot, or 0. Most misses end at the slot's filter bits. */
INLINE u64 look_up(const struct probe *probe, const u64 *key, int ipv6)
{
	u64 hash = 0, seed = probe->seed;

#pragma unroll
	for (int word = 0; word < KEY_WORDS; word++)
		if (HASHES(ipv6, word))
			hash = mix(hash, seed) ^ (key[word] & probe->masks[word]);
	hash = mix(hash * seed, seed);
	u64 offset = (probe->table + (hash >> (probe->shift & 63)) * 4) & (FS_MEMORY_SIZE - 4);
	u64 slot = READ_ONCE(AT(u32, (u8 *)&fs_memory, offset));

	return slot >> (hash >> 32 & (FILTER_BITS - 1)) & 1 ? slot >> FILTER_BITS << FILTER_BITS : 0;
}

INLINE u64 follow_list(const struct list *list, const u64 *key, int ipv6)
{
	u64 field = list->field, word = 0, reached = 0;

	if (COMPARES(ipv6, WORD_LANES))
		word = key[WORD_LANES];
	if (COMPARES(ipv6, WORD_FLAGS) && (field & 7) == WORD_FLAGS)
		word = key[WORD_FLAGS];
	if (COMPARES(ipv6, WORD_FLOW_LABEL) && (field & 7) == WORD_FLOW_LABEL)
		word = key[WORD_FLOW_LABEL];
	u64 value = word >> (field >> 3 & 63) & field >> 9;

#pragma unroll
	for (int bound = 0; bound < LIST_TARGETS - 1; bound++) {
		u64 sign = list->bounds[bound] - value - 1;

		OPAQUE(sign);
		reached += sign >> 63;
	}
	return list->targets[reached & (LIST_TARGETS - 1)];
}

INLINE void count_hit(const struct walk *walk, const struct rule *rule)
{
	count(rule->hit.slot & (FS_LEAVES_NOTES ? walk->slot_mask : -1), walk->length);
}

/* Notes a rule that matches, and gives the cell to visit next. */
INLINE u64 matched(struct walk *walk, u64 at, struct outcome *outcome, int continuing)
{
	const struct rule *rule = cell_at(at);

	if (!continuing) {
		walk->limit = rule->hit.label;
		walk->best = at;
		return 0;
	}
	count_hit(walk, rule);
	collect(outcome, &rule->hit);
	return rule->next;
}

INLINE u64 visit_rule(struct walk *walk, u64 at, struct outcome *outcome, int continuing, int ipv6)
{
	const struct rule *rule = cell_at(at);

	if (BRANCHES(ipv6) && rule->hit.label >= walk->limit)
		return 0;
	if (!fits(rule, walk->key, ipv6))
		return rule->next;
	if (INDEX(ipv6, INDEX_LISTS) && rule->lists) {
		walk->on_trial = at;
		return rule->lists;
	}
	return matched(walk, at, outcome, continuing);
}

INLINE u64 visit_probe(struct walk *walk, u64 at, int ipv6)
{
	const struct probe *probe = cell_at(at);

	if (BRANCHES(ipv6) && probe->label >= walk->limit)
		return 0;
	u64 chain = look_up(probe, walk->key, ipv6);

	if (!INDEX(ipv6, INDEX_BACKTRACKS))
		return chain;
	if (!chain)
		return probe->next;
	if (probe->next)
		walk->chains[walk->depth++ & (INDEX_DEPTH - 1)] = probe->next;
	return chain;
}

INLINE u64 visit_list(struct walk *walk, u64 at, struct outcome *outcome, int continuing, int ipv6)
{
	u64 target = follow_list(cell_at(at), walk->key, ipv6);

	if (target == LIST_HOLDS)
		return matched(walk, walk->on_trial, outcome, continuing);
	return target ?: ((struct rule *)cell_at(walk->on_trial))->next;
}

/* Visits one cell and gives the next, or 0 at the end. `continuing` says which index it is in. */
INLINE u64 step(struct walk *walk, u64 at, struct outcome *outcome, int continuing, int ipv6)
{
	if (INDEX(ipv6, INDEX_PROBES) && at & KIND_PROBE)
		at = visit_probe(walk, at, ipv6);
	else if (INDEX(ipv6, INDEX_LISTS) && at & KIND_LIST)
		at = visit_list(walk, at, outcome, continuing, ipv6);
	else
		at = visit_rule(walk, at, outcome, continuing, ipv6);
	if (INDEX(ipv6, INDEX_BACKTRACKS) && !at && walk->depth)
		at = walk->chains[--walk->depth & (INDEX_DEPTH - 1)];
	if (BRANCHES(ipv6))
		SPILL();
	return at;
}

/* The verifier unrolls loops, so a walk that is longer than FS_STEPS goes on under bpf_loop(). */
struct long_walk {
	struct walk *walk;
	struct outcome *outcome;
	u64 at, zero;
};

#define LONG_STEP(name, continuing, ipv6)                                                   \
	static __attribute__((unused)) long name(u32 round, struct long_walk *on)           \
	{                                                                                   \
		u64 at = step(on->walk, on->at, on->outcome, continuing, ipv6);             \
		on->at = forget(at, on->zero);                                              \
		return !at;                                                                 \
	}
LONG_STEP(step_ipv4, 0, 0)
LONG_STEP(step_ipv6, 0, 1)
LONG_STEP(step_ipv4_continuing, 1, 0)
LONG_STEP(step_ipv6_continuing, 1, 1)

INLINE void walk_index(struct walk *walk, struct outcome *outcome, int continuing, int ipv6)
{
	u64 at = READ_ONCE(fs_memory.header.roots[walk->view & (FS_VIEWS - 1)][ipv6][continuing]);

	for (int steps = 0; steps < FS_STEPS && at; steps++)
		at = step(walk, at, outcome, continuing, ipv6);
	if (!INDEX(ipv6, INDEX_LONG_WALKS) || likely(!at))
		return;
	u64 zero = READ_ONCE(fs_memory.header.zero);
	struct long_walk on = { walk, continuing ? outcome : 0, forget(at, zero), zero };

	if (continuing)
		bpf_loop(1 << 23, ipv6 ? step_ipv6_continuing : step_ipv4_continuing, &on, 0);
	else
		bpf_loop(1 << 23, ipv6 ? step_ipv6 : step_ipv4, &on, 0);
}

INLINE void classify(struct packet *packet, struct outcome *outcome, int ipv6)
{
	UNTRACKED(struct walk) in_memory;
	struct walk in_registers, *walk = &in_registers;

	if (BRANCHES(ipv6))
		walk = untracked(&in_memory, packet->zero);
	make_key(walk->key, packet, ipv6);
	walk->length = packet->length;
	if (FS_VIEWS > 1)
		walk->view = packet->view;
	if (FS_LEAVES_NOTES)
		walk->slot_mask = packet->slot_mask;
	walk->limit = -1;
	walk->best = 0;
	if (INDEX(ipv6, INDEX_LISTS))
		walk->on_trial = 0;
	if (INDEX(ipv6, INDEX_BACKTRACKS)) {
		walk->depth = 0;
		/* To the verifier, this one write fills them all. */
		walk->chains[packet->zero & (INDEX_DEPTH - 1)] = 0;
	}
	if (BRANCHES(ipv6))
		SPILL();
	walk_index(walk, outcome, 0, ipv6);
	if (INDEX(ipv6, INDEX_CONTINUES))
		walk_index(walk, outcome, 1, ipv6);
	if (walk->best) {
		const struct rule *rule = cell_at(walk->best);

		count_hit(walk, rule);
		collect(outcome, &rule->hit);
	}
}
