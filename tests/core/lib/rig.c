// SPDX-License-Identifier: GPL-2.0-only
/* Opening, crashing and filling pools. */

#include <stdio.h>

#include "rig.h"

int rig_open(struct rig *rig)
{
	struct thr_config *config = &rig->config;
	struct thr_pool *pool;
	unsigned int i;

	spin_lock_init(&rig->pins.lock);
	INIT_LIST_HEAD(&rig->pins.list);
	config->name = "pool";
	config->pins = &rig->pins;
	config->master = thr_disk_create(rig->master, 1);
	for (i = 0; i < config->nr_disks; i++)
		config->disks[i] = thr_disk_create(&rig->disks[i]->backend, rig->cache_blocks);

	pool = thr_pool_create(config);
	rig->pool = IS_ERR(pool) ? NULL : pool;
	if (!rig->pool || thr_batch_init(&rig->batch, config->chunk_shift, rig->batch_sectors))
		return -ENOMEM;
	return thr_pool_examine(rig->pool, NULL) ?: thr_pool_open(rig->pool);
}

void rig_crash(struct rig *rig)
{
	unsigned int i;

	if (rig->pool)
		thr_pool_destroy(rig->pool);
	rig->pool = NULL;
	thr_batch_destroy(&rig->batch);
	thr_disk_destroy(rig->config.master);
	for (i = 0; i < rig->config.nr_disks; i++)
		thr_disk_destroy(rig->config.disks[i]);
}

void rig_reopen(struct rig *rig, bool cleanly)
{
	if (cleanly)
		expect_ok(thr_pool_pause(rig->pool));
	rig_crash(rig);
	expect_ok(rig_open(rig));
}

void rig_init(struct rig *rig, u64 chunks, u64 pool_sectors)
{
	*rig = (struct rig){
		.config = {
			.nr_disks = 1,
			.no_master = true,
			.sectors = chunks << THR_BLOCK_SHIFT,
			.chunk_shift = THR_BLOCK_SHIFT,
			.windows = THR_BVSM_POLICY,
		},
		.master = &rig->stub,
		.disks = { ramdisk_create("disk", pool_sectors, 512) },
		.cache_blocks = 4096,
		.batch_sectors = THR_BATCH_SECTORS,
		.stub = stub_master(chunks << THR_BLOCK_SHIFT, false),
	};
}

void rig_destroy(struct rig *rig)
{
	rig_crash(rig);
	ramdisk_destroy(rig->disks[0]);
}

void rig_write(struct rig *rig, const u64 *chunks, unsigned int count)
{
	static u8 data[THR_BLOCK_SIZE] = { 1 };
	struct drive_request requests[THR_BATCH_ITEMS];

	while (count) {
		unsigned int step = min(count, THR_BATCH_ITEMS), i;

		for (i = 0; i < step; i++, count--)
			requests[i] = (struct drive_request){
				thr_chunks_to_sectors(rig->pool, *chunks++), THR_BLOCK_SECTORS, data
			};
		expect_ok(drive_write(rig->pool, &rig->batch, VOLUME_VIEW, requests, step));
	}
}

u64 rig_snapshot(struct rig *rig, unsigned int rank)
{
	u64 id;

	expect_ok(thr_snapshot_take(rig->pool, rank, NULL, &id));
	return id;
}

void rig_delete(struct rig *rig, u64 id)
{
	expect_ok(thr_snapshot_delete(rig->pool, spec_of(id).text));
}

const struct thr_disk_stats *rig_stats(struct rig *rig)
{
	return thr_disk_stats(rig->config.disks[0]);
}

u64 rig_figure(struct rig *rig, u64 (*figure)(struct thr_pool *pool))
{
	u64 value;

	mutex_lock(&rig->pool->lock);
	value = figure(rig->pool);
	mutex_unlock(&rig->pool->lock);
	return value;
}

struct spec spec_of(u64 id)
{
	struct spec spec;

	snprintf(spec.text, sizeof(spec.text), "%llu", id);
	return spec;
}
