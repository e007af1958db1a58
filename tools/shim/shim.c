// SPDX-License-Identifier: GPL-2.0-only
/* The log, locks, memory, randomness, time and strings, over the C library. */

#include <malloc.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <time.h>
#include <xxhash.h>

#include "env.h"

struct shim shim;

void shim_bug(const char *format, ...)
{
	va_list args;

	fflush(stdout);
	fputs("internal error: ", stderr);
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
	fputc('\n', stderr);
	abort();
}

void thr_log(const char *name, const char *format, ...)
{
	char line[512];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	if (shim.log)
		shim.log(name, line);
	else
		fprintf(stderr, "%s: %s\n", name, line);
}

void mutex_init(struct mutex *lock)
{
	*lock = (struct mutex){};
}

void mutex_destroy(struct mutex *lock)
{
	shim_assert(!lock->held);
}

bool mutex_trylock(struct mutex *lock)
{
	if (lock->held)
		return false;
	*lock = (struct mutex){ .held = true, .task = shim.task };
	return true;
}

static void take(struct mutex *lock)
{
	if (!mutex_trylock(lock))
		shim_bug("deadlock: task %u waits for task %u", shim.task, lock->task);
}

void mutex_lock(struct mutex *lock)
{
	might_sleep();
	take(lock);
}

void mutex_unlock(struct mutex *lock)
{
	lockdep_assert_held(lock);
	lock->held = false;
}

void spin_lock(spinlock_t *lock)
{
	take(lock);
	shim.spinlocks++;
}

void spin_unlock(spinlock_t *lock)
{
	mutex_unlock(lock);
	shim.spinlocks--;
}

void *shim_alloc(size_t count, size_t size, gfp_t flags)
{
	void *memory;

	if (flags & GFP_NOIO)
		might_sleep();
	if (!(flags & __GFP_NOFAIL) && shim.allocation_fails && shim.allocation_fails(flags))
		return NULL;

	memory = flags & __GFP_ZERO ? calloc(count, size) : reallocarray(NULL, count, size);
	if (!memory && (flags & __GFP_NOFAIL))
		shim_bug("out of memory");
	shim.memory += malloc_usable_size(memory);
	shim.peak_memory = max(shim.peak_memory, shim.memory);
	return memory;
}

void kfree(const void *memory)
{
	shim.memory -= malloc_usable_size((void *)memory);
	free((void *)memory);
}

/* A counter, hashed: any seed is as good as another. */
u64 shim_random(u64 *seed)
{
	__le64 counter = cpu_to_le64(*seed += 0x9e3779b97f4a7c15ULL);

	return xxh64(&counter, sizeof(counter), 0);
}

void get_random_bytes(void *buffer, size_t size)
{
	u8 *byte;

	for (byte = buffer; size; size--, byte++) {
		if (shim.seed)
			*byte = shim_random(shim.seed);
		else if (getentropy(byte, 1))
			shim_bug("no randomness: %s", strerror(errno));
	}
}

u64 get_random_u64(void)
{
	u64 value;

	get_random_bytes(&value, sizeof(value));
	return value;
}

s64 ktime_get_real_seconds(void)
{
	return shim.clock ? *shim.clock : time(NULL);
}

u64 xxh64(const void *data, size_t size, u64 seed)
{
	return XXH64(data, size, seed);
}

void *memchr_inv(const void *data, int byte, size_t size)
{
	const u8 *at = data;

	/* Bytes that each equal the next are all the same. */
	if (!size || (*at == (u8)byte && !memcmp(at, at + 1, size - 1)))
		return NULL;
	while (*at == (u8)byte)
		at++;
	return (void *)at;
}

ssize_t strscpy(char *to, const char *from, size_t size)
{
	size_t length;

	if (!size)
		return -E2BIG;
	length = strnlen(from, size - 1);
	memcpy(to, from, length);
	to[length] = '\0';
	return from[length] ? -E2BIG : (ssize_t)length;
}

int kstrtoull(const char *text, unsigned int base, u64 *value)
{
	char *end;
	u64 parsed;

	text += *text == '+';
	if (!isxdigit((unsigned char)*text))
		return -EINVAL;
	errno = 0;
	parsed = strtoull(text, &end, (int)base);
	if (errno)
		return -errno;
	if (end == text || end[*end == '\n'])
		return -EINVAL;
	*value = parsed;
	return 0;
}

void sort(void *base, size_t count, size_t size, int (*compare)(const void *, const void *),
	  const void *unused)
{
	shim_assert(!unused);
	if (count)
		qsort(base, count, size, compare);
}
