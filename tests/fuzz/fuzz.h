/* SPDX-License-Identifier: GPL-2.0-only */
/* What the fuzzers share. */
#ifndef THRESHER_FUZZ_H
#define THRESHER_FUZZ_H

#include <stdlib.h>

#include "basics.h"

/* Each fuzzer defines it, and libFuzzer calls it under its own name. */
int fuzz_one(const u8 *data, size_t size) __asm__("LLVMFuzzerTestOneInput");

/* It aborts, so that libFuzzer saves the input. */
#define require(condition) \
	((condition) ? (void)0 : (fprintf(stderr, "%s:%d: not true: %s\n", __FILE__, __LINE__, \
					  #condition), abort()))

struct input {
	const u8 *at;
	size_t left;
};

/* A little-endian number, padded with zeroes past the end. */
static inline u64 take(struct input *input, unsigned int bytes)
{
	unsigned int i;
	u64 value = 0;

	for (i = 0; i < bytes && input->left; i++, input->left--)
		value |= (u64)*input->at++ << (8 * i);
	return value;
}

/* Changes up to 8 bytes, in the ways that make a number interesting. */
static inline void change(struct input *input, u8 *place, size_t room)
{
	unsigned int how = take(input, 1), bytes = min_t(size_t, 1U << (how & 3), room);
	__le64 word = 0;
	u64 value;

	memcpy(&word, place, bytes);
	value = le64_to_cpu(word);
	switch (how >> 2 & 7) {
	case 0:
		value = 0;
		break;
	case 1:
		value = U64_MAX - (how >> 5);
		break;
	case 2:
		value += 1 + (how >> 5);
		break;
	case 3:
		value -= 1 + (how >> 5);
		break;
	case 4:
		value ^= 1ULL << take(input, 1) % (8 * bytes);
		break;
	case 5:
		value = (1ULL << take(input, 1) % (8 * bytes)) - (how >> 7);
		break;
	case 6:
		value = take(input, 1);
		break;
	default:
		value = take(input, bytes);
	}
	word = cpu_to_le64(value);
	memcpy(place, &word, bytes);
}

#endif
