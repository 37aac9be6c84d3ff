// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * The classifier of the `table` strategy: a walk through the index that
 * fs2kernel/backends/xdp/index.py builds and cells.py lays out.
 *
 * A chain links rules and probes in order of their best precedence, so it is left as soon as
 * nothing in it can beat the rule already found. A probe hashes some bits of the packet and leads
 * to another chain. Each sub-group has an index for its rules that end evaluation, and a second
 * for those that continue; phases lead from one index to the next.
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

/* Stands in the place of a list, with CHOICE as its key word: one pattern on an address. */
struct choice {
	u32 field; /* CHOICE, and above it a bit that is set for the IPv6 source */
	u32 if_met, if_not, unused;
	struct pattern halves[2];
};

struct phase {
	u32 root, next, flags;
};

struct walk {
	u64 key[KEY_WORDS];
	u64 length, slot_mask;
	u64 limit; /* the label of the best rule that ends evaluation */
	u64 best; /* that rule's cell */
	u64 on_trial; /* the rule whose lists are being checked */
	u64 depth;
	u32 next_phase, continuing;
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
		key[WORD_FLOW_LABEL] = packet->flow_label | packet->apn_size << SHIFT_APN_SIZE;
#pragma unroll
	for (int word = 0; word < 2; word++)
		if (COMPARES(ipv6, WORD_APN_ID + word))
			key[WORD_APN_ID + word] = packet->apn_id[word];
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

INLINE u64 follow_choice(const struct choice *choice, const u64 *key, int ipv6)
{
	u64 wrong = 0;

#pragma unroll
	for (int word = 0; word < (ipv6 ? 4 : 1); word++) {
		const struct pattern *pattern = &choice->halves[word % 2];

		if (COMPARES(ipv6, WORD_ADDRESS + word) && choice->field >> 3 == word / 2)
			wrong |= (key[WORD_ADDRESS + word] & pattern->mask) ^ pattern->value;
	}
	OPAQUE(wrong);
	return wrong ? choice->if_not : choice->if_met;
}

INLINE u64 follow_list(const struct list *list, const u64 *key, int ipv6)
{
	u64 field = list->field, word = 0, reached = 0;

	if (INDEX(ipv6, INDEX_CHOICES) && (field & 7) == CHOICE)
		return follow_choice((void *)list, key, ipv6);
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

INLINE void take(const struct walk *walk, u64 at, struct outcome *outcome)
{
	const struct rule *rule = cell_at(at);

	count(rule->hit.slot & (FS_LEAVES_NOTES ? walk->slot_mask : -1), walk->length);
	collect(outcome, &rule->hit);
}

/* The visit functions give the cell to visit next, and may name a rule whose actions are due. */
INLINE u64 matched(struct walk *walk, u64 at, u64 *due, int ipv6)
{
	const struct rule *rule = cell_at(at);

	if (INDEX(ipv6, INDEX_PHASES) && walk->continuing) {
		*due = at;
		return rule->next;
	}
	walk->limit = rule->hit.label;
	walk->best = at;
	return 0;
}

INLINE u64 visit_rule(struct walk *walk, u64 at, u64 *due, int ipv6)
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
	return matched(walk, at, due, ipv6);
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

INLINE u64 visit_list(struct walk *walk, u64 at, u64 *due, int ipv6)
{
	u64 target = follow_list(cell_at(at), walk->key, ipv6);

	if (target == LIST_HOLDS)
		return matched(walk, walk->on_trial, due, ipv6);
	return target ?: ((struct rule *)cell_at(walk->on_trial))->next;
}

INLINE u64 visit_phase(struct walk *walk, u64 at, u64 *due, const struct outcome *outcome)
{
	const struct phase *phase = cell_at(at);

	if (phase->flags & PHASE_NEW_GROUP && (walk->best | outcome->actions)) {
		walk->next_phase = 0;
		return 0;
	}
	if (phase->flags & PHASE_NEW_STAGE) {
		*due = walk->best;
		walk->best = 0;
		walk->limit = -1;
	}
	walk->continuing = phase->flags & PHASE_CONTINUING;
	walk->next_phase = phase->next;
	return phase->root;
}

/* Visits one cell and gives the next, or 0 at the end. */
INLINE u64 step(struct walk *walk, u64 at, struct outcome *outcome, int ipv6)
{
	u64 due = 0;

	if (INDEX(ipv6, INDEX_PHASES) && (at & KIND_PHASE) == KIND_PHASE)
		at = visit_phase(walk, at, &due, outcome);
	else if (INDEX(ipv6, INDEX_PROBES) && at & KIND_PROBE)
		at = visit_probe(walk, at, ipv6);
	else if (INDEX(ipv6, INDEX_LISTS) && at & KIND_LIST)
		at = visit_list(walk, at, &due, ipv6);
	else
		at = visit_rule(walk, at, &due, ipv6);
	if (INDEX(ipv6, INDEX_PHASES)) {
		u64 zero = READ_ONCE(fs_memory.header.zero);

		at = forget(at, zero);
		due = forget(due, zero);
		if (due)
			take(walk, due, outcome);
	}
	if (INDEX(ipv6, INDEX_BACKTRACKS) && !at && walk->depth)
		at = walk->chains[--walk->depth & (INDEX_DEPTH - 1)];
	if (INDEX(ipv6, INDEX_PHASES) && !at)
		at = walk->next_phase;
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

INLINE long long_step(struct long_walk *on, int ipv6)
{
	u64 at = step(on->walk, on->at, on->outcome, ipv6);

	on->at = forget(at, on->zero);
	return !at;
}

static __attribute__((unused)) long step_ipv4(u32 round, struct long_walk *on)
{
	return long_step(on, 0);
}

static __attribute__((unused)) long step_ipv6(u32 round, struct long_walk *on)
{
	return long_step(on, 1);
}

INLINE void walk_index(struct walk *walk, u64 at, struct outcome *outcome, int ipv6)
{
	for (int steps = 0; steps < FS_STEPS && at; steps++)
		at = step(walk, at, outcome, ipv6);
	if (!INDEX(ipv6, INDEX_LONG_WALKS) || likely(!at))
		return;
	u64 zero = READ_ONCE(fs_memory.header.zero);
	struct long_walk on = { walk, INDEX(ipv6, INDEX_PHASES) ? outcome : 0, forget(at, zero), zero };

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
	if (INDEX(ipv6, INDEX_PHASES))
		walk->next_phase = walk->continuing = 0;
	if (BRANCHES(ipv6))
		SPILL();
	u64 root = READ_ONCE(fs_memory.header.views[packet->view & (FS_VIEWS - 1)].roots[ipv6]);

	walk_index(walk, root, outcome, ipv6);
	if (walk->best)
		take(walk, walk->best, outcome);
}
