/* SPDX-License-Identifier: GPL-2.0-only */
/* An LVM physical volume, read without LVM. Nothing here prints. */
#ifndef THRESHER_LVM_H
#define THRESHER_LVM_H

#include "area.h"

#define LVM_ID_LENGTH 32

struct physical_volume {
	u64 header;			/* where its first metadata area starts, or 0 */
	char group[128];		/* empty if it has no metadata */
	char group_id[LVM_ID_LENGTH + 1];
	/* Each has the pieces that lie on this one. */
	struct logical_volume {
		struct area area;
		bool visible;
	} *volumes;
	size_t count;
};

/* Returns whether @area is one. Then call lvm_free(). */
bool lvm_read(const struct area *area, struct physical_volume *pv);
void lvm_free(struct physical_volume *pv);

#endif
