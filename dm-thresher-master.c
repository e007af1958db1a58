// SPDX-License-Identifier: GPL-2.0-only
/*
 * The master has no header, so an activation can only compare its content: the
 * fingerprint of a clean shutdown, the witnesses, and the seals of the chunks that
 * the cleaner would overwrite first. No crash can change any of them.
 */

#include "master.h"

#define FINGERPRINT_HEAD	32	/* blocks: where file systems keep their superblocks */
#define FINGERPRINT_SAMPLES	16

int thr_fingerprint(struct thr_pool *pool, u64 *fingerprint)
{
	u64 last = (pool->sectors - 1) >> THR_BLOCK_SHIFT;
	struct thr_batch *batch = &pool->work.batch;
	unsigned int i, unread = 0;
	size_t size = 0;

	for (i = 0; i <= FINGERPRINT_SAMPLES; i++) {
		struct thr_extent extent = {
			.disk = pool->config.master,
			.sector = (last * i / FINGERPRINT_SAMPLES) << THR_BLOCK_SHIFT,
			.data = batch->buffer + size,
		};

		extent.sectors = min_t(u64, pool->sectors - extent.sector,
				       (i ? 1 : FINGERPRINT_HEAD) << THR_BLOCK_SHIFT);
		if (thr_disk_transfer(THR_READ, &extent, 1) && !unread++)
			thr_log(pool->config.name, "cannot read sector %llu of the master %s",
				extent.sector, thr_disk_name(extent.disk));
		size += (size_t)extent.sectors << THR_SECTOR_SHIFT;
	}
	if (unread)
		return unread > FINGERPRINT_SAMPLES / 2 ? -EIO : -ENODATA;
	*fingerprint = xxh64(batch->buffer, size, pool->sectors);
	return 0;
}

bool thr_master_answers(struct thr_pool *pool, void *block)
{
	struct thr_disk *master = pool->config.master;
	unsigned int sectors = thr_disk_sector_size(master) >> THR_SECTOR_SHIFT;

	return !thr_disk_io(THR_READ, master, 0, sectors, block) ||
	       !thr_disk_io(THR_READ, master, pool->sectors - sectors, sectors, block);
}

int thr_master_flush(struct thr_pool *pool)
{
	if (thr_disk_flush(pool->config.master))
		return thr_refuse(pool, -EIO, "cannot flush the master");
	return 0;
}

/* Returns 1 or 0. */
static int fingerprint_differs(struct thr_pool *pool)
{
	u64 fingerprint;
	int r = pool->clean ? thr_fingerprint(pool, &fingerprint) : 0;

	/* A bad sector must not lock the snapshots away. It is then as after a crash. */
	if (r == -ENODATA)
		return thr_refuse(pool, 0, "going on without checking that %s is unchanged",
				  thr_disk_name(pool->config.master));
	return r ?: pool->clean && fingerprint != pool->fingerprint;
}

/* What the table asks for, should the master have changed. With @pending it may lack writes. */
static int choose_way_out(struct thr_pool *pool, bool pending)
{
	const struct thr_config *config = &pool->config;
	const char *name = thr_disk_name(config->master);

	if (config->accept_changed_master && (config->keep_master || !pending))
		return THR_VERDICT_DROP;
	if (config->keep_master || pool->seals.keeping)
		return THR_VERDICT_KEEP;

	thr_log(config->name, "the pool may also be an older copy, or one that was abandoned");
	if (pending)
		return thr_refuse(pool, -ESTALE,
				  "%s is the wrong master or has changed, and redirects remain in the pool; keep_master sets them aside, and with accept_changed_master drops them and all snapshots",
				  name);
	return thr_refuse(pool, -ESTALE,
			  "%s is the wrong master or has changed; accept_changed_master drops all snapshots, and keep_master only their changed and unsealed chunks",
			  name);
}

static bool is_abandoned(struct thr_pool *pool)
{
	return pool->config.forget || pool->counters[THR_ABANDONED] < pool->config.abandoned;
}

/* Was the master written without the pool, by a volume that has taken its trail with it? */
static bool missed_outage(struct thr_pool *pool)
{
	return pool->counters[THR_OUTAGES] < pool->config.outages && !pool->reloading &&
	       !pool->config.bypassed;
}

int thr_master_judge(struct thr_pool *pool)
{
	bool pending = pool->regions[THR_REGION_REDIRECT].live || pool->row.nr_restores;
	int r;

	if (is_abandoned(pool))
		return THR_VERDICT_FORGET;
	if (pool->config.bypassed)
		return THR_VERDICT_SAME;
	if (missed_outage(pool))
		return pool->config.keep_master ? choose_way_out(pool, true) : THR_VERDICT_KEEP;
	r = pool->seals.keeping ? 1 : pool->config.no_master ? 0 : fingerprint_differs(pool);
	if (r)
		return r < 0 ? r : choose_way_out(pool, pending);
	if (!thr_witnesses_armed(pool))
		return THR_VERDICT_SAME;

	r = thr_journal_preview(pool, pool->clean);
	if (r < 0)
		return r;
	/* No way out is safe under a running volume. Its next activation is still refused. */
	if (pool->config.no_master || !thr_witnesses_differ(pool) || pool->reloading)
		return THR_VERDICT_SAME;
	return choose_way_out(pool, pending || r);
}

/*
 * The master still lacks the oldest redirects, so a file system that is mounted on
 * it writes its own log to the very same chunks. Returns 1 or 0.
 */
static int redirects_differ(struct thr_pool *pool)
{
	struct thr_batch *batch = &pool->work.batch;
	struct thr_redirect *redirect;
	struct thr_source source;
	struct thr_item *item;
	int r = 0;

	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	list_for_each_entry(redirect, &pool->row.log, list) {
		if (batch->count == batch->capacity)
			break;
		if (redirect->chunk < pool->seals.frontier &&
		    !thr_batch_find(batch, redirect->chunk))
			thr_batch_insert(batch, redirect->chunk);
	}
	thr_batch_sum_master(pool, batch);

	/* Damage to the seals is no reason to refuse. */
	for (item = batch->items; r <= 0 && item < batch->items + batch->count; item++)
		if (!item->error && !thr_seal_source(pool, item->entry.chunk, &source) &&
		    !source.location)
			r = thr_seal_is_suspect(pool, THR_MAX_ID, item->entry.chunk,
						item->entry.csum);
	if (r <= 0)
		return 0;
	return thr_refuse(pool, 1, "chunk %llu of %s has changed", item[-1].entry.chunk,
			  thr_disk_name(pool->config.master));
}

int thr_master_follow(struct thr_pool *pool, enum thr_verdict verdict)
{
	if (verdict == THR_VERDICT_SAME && !pool->reloading && !pool->config.no_master &&
	    redirects_differ(pool)) {
		int r = choose_way_out(pool, true);

		if (r < 0)
			return r;
		verdict = THR_VERDICT_KEEP;
	}
	if (missed_outage(pool)) {
		thr_log(pool->config.name, "the volume was stopped while it went without its pool");
		pool->counters[THR_OUTAGES] = pool->config.outages;
	}
	if (verdict == THR_VERDICT_KEEP && !pool->seals.keeping) {
		pool->seals.keeping = pool->counters[THR_LAST_SNAPSHOT] + 1;
		pool->features |= BIT(THR_FEATURE_SEALS);
	}
	if (verdict == THR_VERDICT_KEEP)
		thr_witnesses_disarm(pool);
	return 0;
}
