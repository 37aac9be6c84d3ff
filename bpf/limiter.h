// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * The in-path rate limiter (the generic cell rate algorithm). One word holds a rule's budget for
 * all CPUs, and a packet over the limit only reads it.
 */

/* Times are in ticks of 1/16 ns, so that a small packet at 400 Gbit/s still costs some. */
struct budget {
	u64 due; /* when all that was let through is paid for */
	u64 burst; /* how far `due` may run ahead of now; 0 is no limit */
	u64 cost; /* of one packet, or of one byte */
	u32 cost_fraction; /* in 2^-32 ticks */
	u32 slot; /* its rule's counter; the next one counts the packets over the limit */
};

INLINE u64 ticks_now(void)
{
	return bpf_ktime_get_ns() << 4;
}

INLINE int is_spent(struct budget *budget, u64 now)
{
	return budget->burst && READ_ONCE(budget->due) >= now + budget->burst;
}

/* CPUs that pass is_spent() together run up a debt, so the rate is exact over time. */
INLINE void charge(struct budget *budget, u64 now, u64 units)
{
	u64 due = READ_ONCE(budget->due);

	if (!budget->burst)
		return;
	if (due < now)
		__sync_val_compare_and_swap(&budget->due, due, now);
	__sync_fetch_and_add(&budget->due,
			     units * budget->cost + (units * budget->cost_fraction >> 32));
}
