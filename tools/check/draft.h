/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A draft of a disk: writes stay in memory, where later reads see them, until
 * they are committed. Drafts stack.
 */
#ifndef THRESHER_CHECK_DRAFT_H
#define THRESHER_CHECK_DRAFT_H

#include "backend.h"
#include "walk.h"

struct thr_draft {
	struct thr_backend backend;
	struct thr_backend *below;
	struct rb_root blocks;
};

void thr_draft_init(struct thr_draft *draft, struct thr_backend *below);
void thr_draft_forget(struct thr_draft *draft, u64 number);
void thr_draft_discard(struct thr_draft *draft);
/* Writes the changed blocks that @chosen picks to the disk below, and flushes it. */
int thr_draft_commit(struct thr_draft *draft,
		     bool (*chosen)(void *context, u64 number, const union thr_any_block *block),
		     void *context);

/* One block of any backend. These fail past its end. */
int thr_backend_read(struct thr_backend *backend, u64 number, void *block);
int thr_backend_write(struct thr_backend *backend, u64 number, const void *block);

#endif
