/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A pool without a table: what its disks say of themselves, and opening it on
 * drafts of them. Nothing here writes to a disk. Errors are logged.
 */
#ifndef THRESHER_CHECK_OFFLINE_H
#define THRESHER_CHECK_OFFLINE_H

#include "check.h"
#include "draft.h"

/* As thr_refuse(), before there is a pool. */
#define refuse(error, ...) ({ thr_log("pool", __VA_ARGS__); (error); })

struct thr_disks {
	struct thr_backend *master;	/* or NULL */
	struct thr_backend *pool[THR_MAX_DEVICES];
	unsigned int count;
};

enum thr_copy {
	THR_COPY_GOOD,
	THR_COPY_TORN,		/* its header is right, as after a crash in mid-write */
	THR_COPY_BAD,
};

struct thr_surveyed {
	struct thr_backend *disk;	/* NULL if none was given for the index */
	u64 serial;
	unsigned int journal_blocks;
	bool described;			/* its descriptor is whole */
	bool guessed;			/* nothing but its size says that it is this one */
};

struct thr_survey {
	u8 uuid[16];
	unsigned int chunk_shift;
	struct thr_surveyed devices[THR_MAX_DEVICES];

	bool has_super;			/* a whole one on the pool's home */
	union thr_any_block super;	/* the newest that was seen, or zeroes */
	enum thr_copy copies[2];
	unsigned int newest_copy;
};

/*
 * Tells which device each disk is. Disks that have left the pool are left out.
 * With @mend it reads through flipped bits. It fails with -EMEDIUMTYPE if a disk
 * is not of the pool, and with -EOPNOTSUPP for an unknown version or feature.
 */
int thr_survey(struct thr_survey *survey, const struct thr_disks *disks, bool mend);
/* Would a device of the superblock be missed by the module? */
bool thr_survey_lacks(const struct thr_survey *survey, unsigned int index);

struct thr_offline {
	struct thr_pool *pool;		/* open, with the journal replayed */
	struct thr_survey survey;
	/* Chunks of the journal's last record that only the master can supply. */
	DECLARE_ARRAY(torn, u64);
	/* An activation would refuse it. Snapshots then read from it only what has a seal. */
	bool master_differs;

	struct thr_draft drafts[THR_MAX_DEVICES], master;
	struct thr_backend no_master, no_disk;
	struct thr_config config;
	struct thr_pins pins;
};

/* It needs thr_offline_close() either way. Reads of a master that was not given fail. */
int thr_offline_open(struct thr_offline *offline, const struct thr_disks *disks);
void thr_offline_close(struct thr_offline *offline);

/* At most so many chunks that snapshots share with the master have no seal. Needs pool->lock. */
u64 thr_offline_unsealed(struct thr_pool *pool);

/* The first steps of that, for repair: a pool that is not open, over drafts of the survey's. */
void thr_offline_init(struct thr_offline *offline);
int thr_offline_create(struct thr_offline *offline, struct thr_backend *master, u64 sectors);

#endif
