// SPDX-License-Identifier: GPL-2.0-only
/*
 * Coding one chunk. A diff is the chunk XOR its base, which is zero wherever
 * the two agree, under LZ4.
 */

#include "packed.h"

/* A diff that saves all but this part of a chunk is not worth trying to beat. */
#define GOOD_ENOUGH 8

static void xor_into(unsigned long *to, const unsigned long *from, size_t size)
{
	size_t i;

	for (i = 0; i < size / sizeof(*to); i++)
		to[i] ^= from[i];
}

u32 thr_diff_encode(const void *chunk, void *base, size_t size, void *out, void *memory,
		    enum thr_method *method)
{
	int diff = 0, alone;

	if (base) {
		xor_into(base, chunk, size);
		diff = LZ4_compress_default(base, out, size, size - 1, memory);
	}
	*method = THR_METHOD_DIFF;
	if (diff > 0 && (size_t)diff <= size / GOOD_ENOUGH)
		return diff;

	/* On a tie, the slot that needs no base is the better. */
	alone = diff > 0 ? LZ4_compress_default(chunk, base, size, diff, memory) :
			   LZ4_compress_default(chunk, out, size, size - 1, memory);
	if (alone > 0) {
		if (diff > 0)
			memcpy(out, base, alone);
		*method = THR_METHOD_LZ4;
		return alone;
	}
	if (diff > 0)
		return diff;
	memcpy(out, chunk, size);
	*method = THR_METHOD_RAW;
	return size;
}

void thr_diff_decode(const struct thr_code *code, const void *in, void *chunk, size_t size,
		     void *scratch)
{
	bool diff = code->method == THR_METHOD_DIFF;

	if (code->method == THR_METHOD_RAW)
		memcpy(chunk, in, size);
	else if (LZ4_decompress_safe(in, diff ? scratch : chunk, code->bytes, size) != (int)size)
		memset(chunk, 0, size);
	else if (diff)
		xor_into(chunk, scratch, size);
}
