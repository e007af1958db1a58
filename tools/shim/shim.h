/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The kernel names that the core uses, for programs with one thread. Locks
 * exclude nobody here: they only assert that they are used as a kernel needs.
 */
#ifndef THRESHER_SHIM_H
#define THRESHER_SHIM_H

#include <lz4.h>
#include <stdlib.h>

#include "basics.h"
#include "bits.h"
#include "list.h"
#include "rbtree.h"

/* For a broken invariant: prints the message and aborts. */
__printf(1, 2) __noreturn void shim_bug(const char *format, ...);

#define shim_assert(condition) \
	((condition) ? (void)0 : shim_bug("%s:%d: %s", __FILE__, __LINE__, #condition))

typedef unsigned int __bitwise gfp_t;

/* What a program may set, and what it may watch. */
struct shim {
	/* Replaces standard error as the destination of thr_log(). */
	void (*log)(const char *name, const char *line);
	/* Is an allocation that may fail to do so? */
	bool (*allocation_fails)(gfp_t flags);
	u64 *seed;		/* replaces the system's randomness */
	s64 *clock;		/* replaces the time of day, in seconds */
	unsigned int task;	/* a test changes it to act as another thread */

	size_t memory;		/* allocated, in bytes */
	size_t peak_memory;
	unsigned int spinlocks;	/* held */
};

extern struct shim shim;

/* The next number of a seeded sequence. */
u64 shim_random(u64 *seed);

#define might_sleep()	shim_assert(!shim.spinlocks)
#define cond_resched()	might_sleep()

struct mutex {
	bool held;
	unsigned int task;
};

typedef struct mutex __bitwise spinlock_t;

void mutex_init(struct mutex *lock);
void mutex_destroy(struct mutex *lock);
void mutex_lock(struct mutex *lock);
bool mutex_trylock(struct mutex *lock);
void mutex_unlock(struct mutex *lock);
void spin_lock(spinlock_t *lock);
void spin_unlock(spinlock_t *lock);

#define spin_lock_init(lock) mutex_init(lock)

static inline bool shim_holds(const struct mutex *lock)
{
	return lock->held && lock->task == shim.task;
}

#define lockdep_assert_held(lock) shim_assert(shim_holds(lock))

#define GFP_NOWAIT	0x00U
#define GFP_NOIO	0x01U	/* the bit that says that it may sleep */
#define GFP_KERNEL	(GFP_NOIO | 0x02U)
#define __GFP_ZERO	0x04U
#define __GFP_NOFAIL	0x08U
#define __GFP_NOWARN	0x10U
#define __GFP_NORETRY	0x20U

void *shim_alloc(size_t count, size_t size, gfp_t flags);
void kfree(const void *memory);

#define kmalloc(size, flags)			shim_alloc(1, size, flags)
#define kzalloc(size, flags)			shim_alloc(1, size, (flags) | __GFP_ZERO)
#define kcalloc(count, size, flags)		shim_alloc(count, size, (flags) | __GFP_ZERO)
#define kmalloc_array(count, size, flags)	shim_alloc(count, size, flags)
#define kvmalloc				kmalloc
#define kvzalloc				kzalloc
#define kvcalloc				kcalloc
#define kvmalloc_array				kmalloc_array
#define kvfree					kfree
#define vmalloc(size)				kmalloc(size, GFP_KERNEL)
#define vfree					kfree

void get_random_bytes(void *buffer, size_t size);
u64 get_random_u64(void);
s64 ktime_get_real_seconds(void);

/* The kernel's compressor takes its working memory from the caller. */
#define LZ4_MEM_COMPRESS 0
#define LZ4_compress_default(from, to, size, room, memory) \
	((void)(memory), LZ4_compress_default(from, to, size, room))

u64 xxh64(const void *data, size_t size, u64 seed);
void *memchr_inv(const void *data, int byte, size_t size);
ssize_t strscpy(char *to, const char *from, size_t size);
int kstrtoull(const char *text, unsigned int base, u64 *value);
/* It takes no function for swapping. */
void sort(void *base, size_t count, size_t size, int (*compare)(const void *, const void *),
	  const void *unused);

#endif
