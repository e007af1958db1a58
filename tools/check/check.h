/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Holds all that an open pool records against all the rest.
 */
#ifndef THRESHER_CHECK_H
#define THRESHER_CHECK_H

#include "pool.h"

struct thr_check {
	/* Also read every chunk, and look up every entry. */
	bool thorough;
	/* Either may be NULL. The pool is locked meanwhile. A hole's entry has no location. */
	void (*bad_chunk)(struct thr_check *check, const struct thr_entry *entry);
	void (*progress)(u64 sectors, u64 total);

	/* Results. */
	u64 faults;		/* in the metadata */
	u64 bad_chunks;		/* that give an I/O error */
	u64 good_chunks;
	unsigned long proven;	/* the devices that have one of those */
	u64 unread_chunks;	/* that may need a cold device which is out of reach */
};

/*
 * Returns 0 if all is well, -EILSEQ after logging each fault, or -EIO if the
 * pool has failed. With a NULL @check it reads the metadata only. It takes the
 * pool's locks, and a checkpoint if anything has changed since the last one.
 */
int thr_check(struct thr_pool *pool, struct thr_check *check);

#endif
