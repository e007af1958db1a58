/* SPDX-License-Identifier: GPL-2.0-only */
/* Messages that take long. These show progress, and return a status. */
#ifndef THRESHER_WAIT_H
#define THRESHER_WAIT_H

#include "active.h"

/* Returns at once if the master is complete. */
int wait_drain(struct volume *volume);
int wait_settle(struct volume *volume);
int wait_evacuate(struct volume *volume, dev_t dev);
/* Has the pool free that much, at the cost of snapshots if need be. Returns a negative errno. */
int wait_room(struct volume *volume, u64 bytes);
/* For a scrub that is running. */
int wait_scrub(struct volume *volume);

#endif
