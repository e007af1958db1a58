// SPDX-License-Identifier: GPL-2.0-only
/*
 * Opens a pool with the module's own recovery, on drafts. Stand-ins take the
 * place of a master or a cold device that was not given. A changed master is kept,
 * as far as the first step of that goes: nothing is captured and nothing dropped.
 */

#include "offline.h"

#define CACHED_BLOCKS 4096

static int read_nothing(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	return -EIO;
}

static int flush_nothing(struct thr_backend *backend)
{
	return 0;
}

/* Recovery reads the master only for a capture whose data did not reach the pool. */
static int note_torn(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	struct thr_offline *offline = container_of(backend, struct thr_offline, no_master);

	*array_add(offline->torn) = sector >> offline->survey.chunk_shift;
	memset(data, 0, (size_t)sectors << THR_SECTOR_SHIFT);
	return 0;
}

void thr_offline_init(struct thr_offline *offline)
{
	*offline = (struct thr_offline){
		.no_master = { "(not given)", 0, 512, read_nothing, NULL, flush_nothing },
		.no_disk = { "(not given)", 0, 512, read_nothing, NULL, flush_nothing },
		.config = { .name = "pool", .read_only = true, .windows = THR_BVSM_POLICY },
	};
	spin_lock_init(&offline->pins.lock);
	INIT_LIST_HEAD(&offline->pins.list);
	offline->config.pins = &offline->pins;
}

static int add_disk(struct thr_offline *offline, unsigned int index)
{
	const struct thr_survey *survey = &offline->survey;
	const struct thr_disk_device *record = &survey->super.super.devices[index];
	bool cold = survey->has_super && le32_to_cpu(record->flags) & THR_DEVICE_COLD;
	struct thr_backend *backend = &offline->no_disk;
	struct thr_config *config = &offline->config;

	if (survey->devices[index].disk) {
		thr_draft_init(&offline->drafts[index], survey->devices[index].disk);
		backend = &offline->drafts[index].backend;
	} else if (!cold || !thr_survey_lacks(survey, index)) {
		return 0;
	}
	__assign_bit(config->nr_disks, &config->cold, cold);
	config->disks[config->nr_disks] = thr_disk_create(backend, CACHED_BLOCKS);
	return config->disks[config->nr_disks++] ? 0 : -ENOMEM;
}

int thr_offline_create(struct thr_offline *offline, struct thr_backend *master, u64 sectors)
{
	struct thr_config *config = &offline->config;
	struct thr_pool *pool;
	unsigned int i;

	if (offline->survey.chunk_shift > THR_MAX_CHUNK_SHIFT) {
		thr_log(config->name, "no superblock or descriptor gives the size of a chunk");
		return -EILSEQ;
	}
	config->chunk_shift = offline->survey.chunk_shift;
	config->sectors = sectors;
	config->no_master = !master;
	offline->no_master.sectors = sectors;
	thr_draft_init(&offline->master, master ?: &offline->no_master);
	config->master = thr_disk_create(&offline->master.backend, 1);
	for (i = 0; i < THR_MAX_DEVICES; i++)
		if (add_disk(offline, i))
			return -ENOMEM;

	pool = config->master ? thr_pool_create(config) : ERR_PTR(-ENOMEM);
	if (IS_ERR(pool))
		return PTR_ERR(pool);
	offline->pool = pool;
	return 0;
}

static int check_members(struct thr_offline *offline)
{
	const struct thr_survey *survey = &offline->survey;
	unsigned int i;

	for (i = 0; i < THR_MAX_DEVICES; i++) {
		struct thr_backend *draft = &offline->drafts[i].backend;
		u64 blocks = le64_to_cpu(survey->super.super.devices[i].blocks);

		if (!survey->devices[i].disk)
			continue;
		if (!survey->devices[i].described)
			return thr_refuse(offline->pool, -EILSEQ, "the descriptor of %s is damaged",
					  draft->name);
		/* Growth is for the module to take in. */
		if (survey->has_super && blocks >= (u64)THR_MIN_DEVICE_BLOCKS &&
		    blocks < draft->sectors >> THR_BLOCK_SHIFT)
			draft->sectors = blocks << THR_BLOCK_SHIFT;
	}
	return 0;
}

int thr_offline_open(struct thr_offline *offline, const struct thr_disks *disks)
{
	const struct thr_disk_super *super = &offline->survey.super.super;
	int r;

	thr_offline_init(offline);
	r = thr_survey(&offline->survey, disks, false) ?:
	    thr_offline_create(offline, disks->master, le64_to_cpu(super->sectors)) ?:
	    check_members(offline);
	if (r)
		return r;

	offline->no_master.read = note_torn;
	offline->pool->config.keep_master = true;
	r = thr_pool_open(offline->pool);
	offline->master_differs = offline->pool->seals.keeping && !super->seals.keeping;
	offline->no_master.read = read_nothing;
	return r;
}

u64 thr_offline_unsealed(struct thr_pool *pool)
{
	/* The figure is far too high until this has found that the table is up to date. */
	thr_reseal_is_urgent(pool);
	return thr_reseal_backlog(pool);
}

void thr_offline_close(struct thr_offline *offline)
{
	unsigned int i;

	if (offline->pool)
		thr_pool_destroy(offline->pool);
	thr_disk_destroy(offline->config.master);
	thr_draft_discard(&offline->master);
	for (i = 0; i < THR_MAX_DEVICES; i++) {
		thr_disk_destroy(offline->config.disks[i]);
		thr_draft_discard(&offline->drafts[i]);
	}
	free(offline->torn.at);
}
