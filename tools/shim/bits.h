/* SPDX-License-Identifier: GPL-2.0-only */
/* The kernel's operations on bits and on arrays of them. */
#ifndef THRESHER_SHIM_BITS_H
#define THRESHER_SHIM_BITS_H

#include "basics.h"

#define BITS_PER_BYTE		8
#define BITS_PER_LONG		(__SIZEOF_LONG__ * 8)
#define BIT(number)		(1UL << (number))
#define BIT_ULL(number)		(1ULL << (number))
#define GENMASK(high, low)	((~0UL << (low)) & (~0UL >> (BITS_PER_LONG - 1 - (high))))
#define BITS_TO_LONGS(bits)	(((bits) + BITS_PER_LONG - 1) / BITS_PER_LONG)

#define DECLARE_BITMAP(name, bits) unsigned long name[BITS_TO_LONGS(bits)]

static inline int fls64(u64 value)
{
	return value ? 64 - __builtin_clzll(value) : 0;
}

static inline int ilog2(u64 value)
{
	return fls64(value | 1) - 1;
}

static inline bool is_power_of_2(u64 value)
{
	return value && !(value & (value - 1));
}

static inline bool test_bit(unsigned long bit, const unsigned long *map)
{
	return map[bit / BITS_PER_LONG] & BIT(bit % BITS_PER_LONG);
}

static inline void __set_bit(unsigned long bit, unsigned long *map)
{
	map[bit / BITS_PER_LONG] |= BIT(bit % BITS_PER_LONG);
}

static inline void __clear_bit(unsigned long bit, unsigned long *map)
{
	map[bit / BITS_PER_LONG] &= ~BIT(bit % BITS_PER_LONG);
}

/* There is one thread. */
#define set_bit		__set_bit
#define clear_bit	__clear_bit

static inline void __assign_bit(unsigned long bit, unsigned long *map, bool value)
{
	if (value)
		__set_bit(bit, map);
	else
		__clear_bit(bit, map);
}

/* These return @size if there is none. */
unsigned long find_last_bit(const unsigned long *map, unsigned long size);
unsigned long find_next_bit(const unsigned long *map, unsigned long size, unsigned long from);
unsigned long find_next_zero_bit(const unsigned long *map, unsigned long size, unsigned long from);

#define find_first_bit(map, size)	find_next_bit(map, size, 0)
#define find_first_zero_bit(map, size)	find_next_zero_bit(map, size, 0)

#define for_each_set_bit(bit, map, size)				\
	for (unsigned long at_ = 0, size_ = (size);			\
	     at_ = find_next_bit(map, size_, at_), (bit) = at_, at_ < size_; at_++)

static inline bool bitmap_empty(const unsigned long *map, unsigned int size)
{
	return find_first_bit(map, size) == size;
}

static inline bool bitmap_full(const unsigned long *map, unsigned int size)
{
	return find_first_zero_bit(map, size) == size;
}

void bitmap_zero(unsigned long *map, unsigned int size);
void bitmap_set(unsigned long *map, unsigned int first, unsigned int count);
void bitmap_clear(unsigned long *map, unsigned int first, unsigned int count);
unsigned int bitmap_weight(const unsigned long *map, unsigned int size);
bool bitmap_subset(const unsigned long *part, const unsigned long *whole, unsigned int size);
/* These two say whether any bit of the result is set. */
bool bitmap_and(unsigned long *result, const unsigned long *one, const unsigned long *other,
		unsigned int size);
bool bitmap_andnot(unsigned long *result, const unsigned long *one, const unsigned long *other,
		   unsigned int size);

#endif
