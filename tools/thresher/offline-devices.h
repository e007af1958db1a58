/* SPDX-License-Identifier: GPL-2.0-only */
/* What check, dump, export and repair share: a pool's devices, kept from other users. */
#ifndef THRESHER_OFFLINE_DEVICES_H
#define THRESHER_OFFLINE_DEVICES_H

#include "commands.h"
#include "repair.h"

#define FLAG_MASTER(help) { "master", 'm', "DEVICE", help }
#define FLAG_FORGET { "forget-missing", 0, NULL, "do without a device or a tree that is gone" }
#define FLAG_CHUNK { "chunk-size", 0, "SIZE", "if no superblock or descriptor is left to say" }

struct offline_devices {
	struct thr_disks disks;
	DECLARE_ARRAY(claims, int);
};

/* The operands and --master, which is never writable. It needs offline_release() either way. */
int offline_claim(struct offline_devices *devices, const struct args *args,
		  enum thr_file_mode mode);
void offline_release(struct offline_devices *devices);

/* What the core logs is held back, so that the caller can decide whether it matters. */
void offline_print_log(void);
void offline_drop_log(void);
/* Its last line, or else the text for @error. */
void offline_print_cause(int error);
/* For an error of the core: prints the log, and advice. */
int offline_fail(int error);

/* Prints "@start 1 (daily), 4, 7@end" and a new line. */
void offline_list_snapshots(struct thr_pool *pool, const char *start, const u64 *ids, size_t count,
			    const char *end);
void offline_print_victims(struct thr_pool *pool, const struct thr_victims *victims);
void offline_progress(u64 sectors, u64 total);

/* offline-repair.c */
int offline_plan(struct thr_repair *repair, const struct args *args, const struct thr_disks *disks);
/* Returns whether there are any. */
bool offline_print_costs(const struct thr_repair *repair);

static inline bool offline_volume_suffers(const struct thr_repair *repair)
{
	return repair->volume_loses || repair->volume_may_lose || repair->abandoned.count;
}

#endif
