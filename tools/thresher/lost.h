/* SPDX-License-Identifier: GPL-2.0-only */
/* The chunks of a live volume that give errors until they are overwritten. */
#ifndef THRESHER_LOST_H
#define THRESHER_LOST_H

#include "active.h"

/* In bytes. */
struct lost {
	u64 total;
	struct extent first[100];
	size_t count;
};

/* By the volume's last status. If the kernel cannot list them, there is only the total. */
void lost_find(const struct volume *volume, struct lost *lost);
/* Names a few of them, if there are any. */
void lost_name(const struct volume *volume, const struct lost *lost);
/* Finds and names them, and says how to heal them. */
void lost_warn(const struct volume *volume);
void lost_advise(const struct volume *volume);

#endif
