// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/*
 * The verifier walks the code behind a join once for each thing that it knows about the values
 * there, and gives up after a million instructions. These keep it from knowing. `zero` is a zero
 * that was read from a map.
 */

INLINE u64 forget(u64 value, u64 zero)
{
	return value ^ zero;
}

/* A stack variable whose content is not tracked, because it is reached at an unknown offset. */
#define UNTRACKED(type) \
	struct {        \
		type value; \
		u64 slack;  \
	}

INLINE void *untracked(void *variable, u64 zero)
{
	u8 *place = (u8 *)variable + (zero & 8);

	OPAQUE(place);
	return place;
}

/* Makes clang leave untracked values in their memory, instead of carrying them in registers. */
#define SPILL() asm volatile("" ::: "memory")
