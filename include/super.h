/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Descriptors and superblocks: which disks make a pool, and its checkpoint.
 * Calls may sleep, and need commit_lock and lock.
 */
#ifndef DM_THRESHER_SUPER_H
#define DM_THRESHER_SUPER_H

#include "pool.h"

/*
 * Reads the pool's identity, devices and checkpoint, and holds them against
 * the table. A blank pool has generation 0 afterwards.
 */
int thr_super_load(struct thr_pool *pool);
/* Logs, as @who, a version or a feature that is unknown. Needs no lock. */
int thr_super_check_features(const char *who, const struct thr_disk_super *super, bool read_only);
/* Writes both copies, each durably, and starts the next generation. */
int thr_super_write(struct thr_pool *pool);
/* The same, but it drops pool->lock while it waits. */
int thr_super_commit(struct thr_pool *pool);
int thr_super_format(struct thr_pool *pool);
/* Takes a checkpoint, and moves superblocks and journal to @home. Drops pool->lock too. */
int thr_super_move(struct thr_pool *pool, unsigned int home);
bool thr_super_is_intact(struct thr_pool *pool, unsigned int copy);

enum thr_member_state { THR_MEMBER_BLANK, THR_MEMBER_KNOWN, THR_MEMBER_ABSENT };

/* What block 0 of a table's device says. */
struct thr_member {
	struct thr_disk *disk;
	enum thr_member_state state;
	unsigned int index;
	u64 serial;
};

int thr_check_sector_size(struct thr_pool *pool, struct thr_disk *disk);
/* Fills in one for each of the table's disks. Returns 1, or 0 if all are blank. */
int thr_members_read(struct thr_pool *pool, struct thr_member *members);
/* Refuses a pool that has no superblock, with the likeliest cause. */
int thr_members_blame(struct thr_pool *pool, const struct thr_member *members);
/* Finds the superblock's devices among them. */
int thr_members_match(struct thr_pool *pool, const struct thr_member *members,
		      const struct thr_disk_device *records);
void thr_members_store(struct thr_pool *pool, struct thr_disk_device *records);
/* Takes in the table's new and grown devices. A checkpoint must follow. */
int thr_members_extend(struct thr_pool *pool);
void thr_members_set_home(struct thr_pool *pool, unsigned int index);
/* Enters the table's disk number @position, in memory only, and returns its index. */
unsigned int thr_member_add(struct thr_pool *pool, unsigned int position);
/* Writes a device's descriptor. */
int thr_member_describe(struct thr_pool *pool, unsigned int index);
/* Stamps pool->block and writes it durably. Needs only commit_lock. */
int thr_member_write(struct thr_pool *pool, enum thr_kind kind, u64 address);
/* Can its descriptor be read, into @block, and is it right? Needs no lock. */
bool thr_member_answers(struct thr_pool *pool, unsigned int index, void *block);

#endif
