/* SPDX-License-Identifier: GPL-2.0-only */
/* Snapshots of several volumes at one instant. */
#ifndef THRESHER_INSTANT_H
#define THRESHER_INSTANT_H

#include "active.h"

/* All volumes get a snapshot, or none does. Returns a status. */
int instant_take(struct volume *volumes, size_t count, const struct request *request, u64 *ids);

#endif
