/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A message on its way through the volume. Calls need pool_sem, and may sleep.
 */
#ifndef DM_THRESHER_MESSAGE_H
#define DM_THRESHER_MESSAGE_H

#include "volume.h"

struct thr_message {
	struct thr_volume *volume;
	struct thr_pool *pool;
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

/* dm-thresher-instant.c */
int thr_message_snapshot(struct thr_message *message);
int thr_message_restore(struct thr_message *message);

#endif
