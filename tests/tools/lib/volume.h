/* SPDX-License-Identifier: GPL-2.0-only */
/* What a thresher volume says, parsed. */
#ifndef TESTS_VOLUME_H
#define TESTS_VOLUME_H

#include "dm.h"

struct listed {
	__u64 id;
	__u64 sectors;
	unsigned int rank;
	bool held, open, overlay, damaged;
};

/* The number after "@key=" in the first line of @text. */
__u64 field_number(const char *text, const char *key);
/* @devices: two fast ones and a cold one. Any may be NULL, and one may be @left_out. */
int load_volume_table(const char *volume, __u64 sectors, const char *master,
		      const char *const *devices, const char *left_out, unsigned int chunk,
		      const char *mode);
bool master_is_complete(const char *volume);
/* Returns how many snapshots there are, which must be at most @room. */
unsigned int list_snapshots(const char *volume, struct listed *list, unsigned int room);
const struct listed *find_listed(const struct listed *list, unsigned int count, __u64 id);
/* A flag for each of the first @sectors sectors, to be freed by the caller. */
bool *list_changes(const char *volume, __u64 older, __u64 newer, __u64 sectors);
/* Returns a descriptor of the new device @name, or a negative errno. */
int open_shadow(const char *name, const char *volume, __u64 id, __u64 sectors, bool writable);
void close_device(const char *name, int fd);

#endif
