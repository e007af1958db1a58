// SPDX-License-Identifier: GPL-2.0-only
/* Arrays of bits, a word at a time. */

#include "bits.h"

/* The bits of word @i that lie before @end, which must be past its first. */
static unsigned long before(unsigned long end, unsigned long i)
{
	return end / BITS_PER_LONG > i ? ~0UL : BIT(end % BITS_PER_LONG) - 1;
}

/* The bits of @first's word, from it on. */
static unsigned long onwards(unsigned long first)
{
	return ~0UL << (first % BITS_PER_LONG);
}

static unsigned long next_word(unsigned long bit)
{
	return (bit | (BITS_PER_LONG - 1)) + 1;
}

static unsigned long find(const unsigned long *map, unsigned long size, unsigned long from,
			  unsigned long invert)
{
	for (; from < size; from = next_word(from)) {
		unsigned long word = (map[from / BITS_PER_LONG] ^ invert) & onwards(from);

		if (word)
			return min(round_down(from, BITS_PER_LONG) + __builtin_ctzl(word), size);
	}
	return size;
}

unsigned long find_next_bit(const unsigned long *map, unsigned long size, unsigned long from)
{
	return find(map, size, from, 0);
}

unsigned long find_next_zero_bit(const unsigned long *map, unsigned long size, unsigned long from)
{
	return find(map, size, from, ~0UL);
}

unsigned long find_last_bit(const unsigned long *map, unsigned long size)
{
	unsigned long i = BITS_TO_LONGS(size);

	while (i--)
		if (map[i] & before(size, i))
			return i * BITS_PER_LONG + ilog2(map[i] & before(size, i));
	return size;
}

void bitmap_zero(unsigned long *map, unsigned int size)
{
	memset(map, 0, BITS_TO_LONGS(size) * sizeof(*map));
}

void bitmap_set(unsigned long *map, unsigned int first, unsigned int count)
{
	unsigned long end = (unsigned long)first + count, bit;

	for (bit = first; bit < end; bit = next_word(bit))
		map[bit / BITS_PER_LONG] |= onwards(bit) & before(end, bit / BITS_PER_LONG);
}

void bitmap_clear(unsigned long *map, unsigned int first, unsigned int count)
{
	unsigned long end = (unsigned long)first + count, bit;

	for (bit = first; bit < end; bit = next_word(bit))
		map[bit / BITS_PER_LONG] &= ~(onwards(bit) & before(end, bit / BITS_PER_LONG));
}

unsigned int bitmap_weight(const unsigned long *map, unsigned int size)
{
	unsigned int weight = 0, i;

	for (i = 0; i < BITS_TO_LONGS(size); i++)
		weight += __builtin_popcountl(map[i] & before(size, i));
	return weight;
}

bool bitmap_subset(const unsigned long *part, const unsigned long *whole, unsigned int size)
{
	unsigned int i;

	for (i = 0; i < BITS_TO_LONGS(size); i++)
		if (part[i] & ~whole[i] & before(size, i))
			return false;
	return true;
}

static bool intersect(unsigned long *result, const unsigned long *one, const unsigned long *other,
		      unsigned int size, unsigned long invert)
{
	unsigned int i;

	for (i = 0; i < BITS_TO_LONGS(size); i++)
		result[i] = one[i] & (other[i] ^ invert) & before(size, i);
	return !bitmap_empty(result, size);
}

bool bitmap_and(unsigned long *result, const unsigned long *one, const unsigned long *other,
		unsigned int size)
{
	return intersect(result, one, other, size, 0);
}

bool bitmap_andnot(unsigned long *result, const unsigned long *one, const unsigned long *other,
		   unsigned int size)
{
	return intersect(result, one, other, size, ~0UL);
}
