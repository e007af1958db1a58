/* SPDX-License-Identifier: GPL-2.0-only */
/* The plain model: a full copy of the volume for each snapshot. */
#ifndef THRESHER_SIM_MODEL_H
#define THRESHER_SIM_MODEL_H

#include "content.h"

#define MODEL_SNAPSHOTS 32

struct model_snapshot {
	u64 id;
	unsigned int rank;
	enum thr_hold hold;
	char name[THR_NAME_SIZE];
	struct content *frozen;
	struct content *overlay;	/* as a writable shadow shows it, or NULL */

	/* During CHANGE_EVICT. */
	unsigned int worth;
	bool may_go, overlay_may_go;
};

enum change_kind {
	CHANGE_NONE,
	CHANGE_TAKE,
	CHANGE_RESTORE,
	CHANGE_DELETE,
	CHANGE_RANK,
	CHANGE_HOLD,
	CHANGE_RESET,
	CHANGE_EVICT,
};

/* A crash while it is in progress leaves all of it or nothing, or part of an eviction. */
struct change {
	enum change_kind kind;
	u64 id;			/* of the snapshot that it acts on */
	unsigned int value;	/* a rank, or a kind of hold */
	char name[THR_NAME_SIZE];
};

struct model {
	struct content *volume;
	struct model_snapshot snapshots[MODEL_SNAPSHOTS];	/* oldest first */
	unsigned int count;
	u64 span;
	u32 last_stamp;
	struct change change;	/* in progress */
	bool master_may_lag;	/* redirects or a restore may be pending */
	bool damaged;		/* some chunk has been spoilt */
	bool kept;		/* a master that had changed */
	struct content *bypassed;	/* the volume when it went on without the pool, or NULL */
};

/* The stamp that a sector of the master starts with. */
u32 first_stamp(u64 sector);

void model_init(struct model *model, u64 sectors);
void model_copy(struct model *copy, const struct model *model);
void model_drop_snapshots(struct model *model);
void model_destroy(struct model *model);
void model_grow(struct model *model, u64 sectors);
/* Returns NULL if there is none. */
struct model_snapshot *model_find(struct model *model, u64 id);
/* The content that writes to a snapshot's overlay change, or with id 0 the volume's. */
struct content *model_writable(struct model *model, u64 id);
/* Spoils a chunk in each snapshot that has it as @version does. */
void model_spoil_snapshots(struct model *model, const struct content *version,
			   struct stretch chunk);
void model_end_bypass(struct model *model);
/* Ends the change in progress. */
void model_resolve(struct model *model, bool happened);

#endif
