/* SPDX-License-Identifier: GPL-2.0-only */
/* Operands of the form NAME@SNAP, all found before anything is done to one. */
#ifndef THRESHER_SELECTION_H
#define THRESHER_SELECTION_H

#include "active.h"

struct selection {
	struct target {
		struct volume *volume;
		struct snapshot *snapshot;
		const char *spec;	/* what follows the @ */
	} *targets;
	size_t count;
	struct volume *volumes;
	size_t nr_volumes;
};

/* Free it even if this fails. An operand @SNAP is of the volume before it. */
int select_snapshots(struct selection *selection, char *const *operands, size_t count);
int selection_one_volume(const struct selection *selection);
void selection_free(struct selection *selection);
/* Selects the first @count operands, and calls @run if that works. */
int with_selection(const struct args *args, size_t count,
		   int (*run)(const struct args *args, struct selection *selection));

#endif
