/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A message on its way through the volume. Calls need pool_sem, and may sleep.
 */
#ifndef DM_THRESHER_MESSAGE_H
#define DM_THRESHER_MESSAGE_H

#include "volume.h"

/* Watches, for one message, whether device-mapper waits for that to return. */
struct thr_lookout {
	struct delayed_work work;
	struct thr_volume *volume;
	struct task_struct *task;
	struct list_head list;		/* empty until it does */
};

/* I/O to the volume itself. */
enum thr_chore {
	THR_CHORE_NONE,
	THR_CHORE_FREEZE,		/* until the errand ends */
	THR_CHORE_CLAIM,		/* the same */
	THR_CHORE_SYNC,
	THR_CHORE_INVALIDATE,
};

struct thr_message {
	struct thr_volume *volume;
	struct thr_pool *pool;
	struct thr_errand *errand;	/* or NULL */
	char **argv;		/* after the message's name */
	unsigned int argc;

	char *result;
	unsigned int maxlen, sz;
	unsigned int lines;
};

/* dm-thresher-message.c */
/* Returns whether there is room for more. If not, libdevmapper asks again. */
__printf(2, 3) bool thr_reply(struct thr_message *message, const char *format, ...);
int thr_parse_rank(struct thr_message *message, const char *text, unsigned int *rank);
int thr_refuse_if_suspended(struct thr_message *message, int error, const char *what);

/* dm-thresher-errand.c; the first two go around a message, outside pool_sem. */
void thr_lookout_begin(struct thr_lookout *lookout, struct thr_volume *volume);
/* Returns what the message is to return: after a yield, the ioctl starts again. */
int thr_lookout_end(struct thr_lookout *lookout, int result);
/* Is the caller's message to give up with -EINTR? Needs no lock, and does not sleep. */
bool thr_message_must_yield(void);

/*
 * These four drop pool_sem while they wait, and then set message->pool anew. If
 * that is NULL, they fail with -ENXIO. After any -EINTR, only the end may follow.
 */
/* Holds off a suspend until thr_errand_end(), which must follow even a failure. */
int thr_errand_begin(struct thr_message *message, const char *what);
/* The chore is done even if this stops waiting for it. */
int thr_errand_run(struct thr_message *message, enum thr_chore chore);
void thr_errand_end(struct thr_message *message);
int thr_message_close_gate(struct thr_message *message);

/* dm-thresher-instant.c */
int thr_message_snapshot(struct thr_message *message);
int thr_message_restore(struct thr_message *message);

#endif
