// SPDX-License-Identifier: GPL-2.0-only
/*
 * The volume's status line, and the events that tell of a change in it.
 */

#include "volume.h"

const char *const thr_mode_names[] = { "cow", "row", "auto" };
static const char *const state_names[] = { "ok", "full", "pool_failed" };
static const char *const outage_names[] = { "none", "waiting", "waiting", "bypassed", "expired" };

static struct thr_news current_news(struct thr_volume *volume)
{
	struct thr_pool *pool = volume->pool;
	struct thr_news news = {
		.outage = READ_ONCE(volume->outage.state),
		.low = thr_space_is_below(pool, pool->settings[THR_SET_LOW_WATER]),
		.evicted = pool->counters[THR_EVICTED],
		.damaged = pool->counters[THR_DAMAGED],
	};

	lockdep_assert_held(&pool->lock);
	if (volume->lacking && thr_space_left(pool) >= volume->lacking)
		volume->lacking = 0;
	if (thr_pool_failed(pool))
		news.state = THR_STATE_POOL_FAILED;
	else if (volume->lacking)
		news.state = THR_STATE_FULL;
	news.scrubs = pool->counters[THR_SCRUB_ENDED];
	return news;
}

void thr_status_notify(struct thr_volume *volume)
{
	struct thr_news old, new;

	mutex_lock(&volume->pool->lock);
	old = volume->news;
	new = current_news(volume);
	volume->news = new;
	mutex_unlock(&volume->pool->lock);

	if (new.state != old.state || (new.low && !old.low) || new.evicted != old.evicted ||
	    new.damaged > old.damaged || new.scrubs != old.scrubs ||
	    (new.outage != old.outage && new.outage > THR_OUTAGE_WAITING))
		dm_table_event(volume->target->ti->table);
}

static u64 memory_bytes(struct thr_volume *volume)
{
	return sizeof(*volume) + THR_WRITE_LANES * volume->writers[0].batch.memory +
	       THR_READ_LANES * volume->readers[0].batch.memory + thr_pool_memory(volume->pool);
}

static unsigned int emit_space(struct thr_pool *pool, char *result, unsigned int maxlen,
			       unsigned int sz)
{
	u64 live = 0;
	unsigned int i;

	for (i = 0; i < THR_REGIONS; i++)
		live += thr_region_sectors(pool, i);

	DMEMIT(" used_sectors=%llu total_sectors=%llu free_sectors=%llu live_sectors=%llu",
	       thr_space_used(pool), thr_space_total(pool), thr_space_left(pool), live);
	DMEMIT(" redirected_sectors=%llu restoring_sectors=%llu overlay_sectors=%llu",
	       thr_chunks_to_sectors(pool, pool->row.count),
	       thr_chunks_to_sectors(pool, thr_row_backlog(pool) - pool->row.count),
	       thr_region_sectors(pool, THR_REGION_OVERLAY));
	DMEMIT(" captured_sectors=%llu repacked_sectors=%llu index_sectors=%llu",
	       thr_chunks_to_sectors(pool, pool->counters[THR_CAPTURED]),
	       pool->counters[THR_REPACKED], thr_index_sectors(pool));
	for (i = 0; i <= THR_MAX_RANK; i++)
		DMEMIT(" rank%u_sectors=%llu", i, thr_region_sectors(pool, i));
	return sz;
}

static unsigned int emit_upkeep(struct thr_pool *pool, char *result, unsigned int maxlen,
				unsigned int sz)
{
	struct thr_totals cold = thr_space_totals(pool, THR_DEVICE_COLD, THR_DEVICE_COLD);
	struct thr_totals leaving = thr_space_totals(pool, THR_DEVICE_LEAVING, THR_DEVICE_LEAVING);
	const struct thr_scrub *scrub = &pool->work.scrub;

	DMEMIT(" packed_sectors=%llu cold_used_sectors=%llu cold_total_sectors=%llu",
	       thr_packed_sectors(pool), cold.used, cold.size);
	DMEMIT(" cold_silent=%u evacuating_sectors=%llu", thr_tier_silent(pool), leaving.used);
	DMEMIT(" scrub=%s scrubbed_sectors=%llu scrub_total_sectors=%llu",
	       thr_scrub_is_running(pool) ? "running" : "idle", scrub->done, scrub->total);
	DMEMIT(" unsealed_sectors=%llu witnesses=%u abandoned=%llu",
	       min(thr_chunks_to_sectors(pool, thr_reseal_backlog(pool)), pool->sectors),
	       thr_witnesses_armed(pool), pool->counters[THR_ABANDONED]);
	return sz;
}

static unsigned int emit_settings(struct thr_pool *pool, char *result, unsigned int maxlen,
				  unsigned int sz)
{
	unsigned int i;

	for (i = 0; i < THR_SETTINGS; i++) {
		char text[THR_SETTING_SIZE];

		thr_setting_show(pool, i, text);
		DMEMIT(" %s=%s", thr_setting_name(i), text);
	}
	return sz;
}

void thr_status_info(struct thr_volume *volume, char *result, unsigned int maxlen)
{
	struct thr_pool *pool = volume->pool;
	struct thr_news news;
	unsigned int sz = 0;

	mutex_lock(&pool->lock);
	news = current_news(volume);
	DMEMIT("state=%s mode=%s master=%s snapshots=%llu", state_names[news.state],
	       thr_mode_names[pool->config.mode],
	       thr_master_is_complete(pool) ? "complete" : "incomplete",
	       pool->counters[THR_SNAPSHOTS]);
	sz = emit_space(pool, result, maxlen, sz);
	DMEMIT(" memory_bytes=%llu evicted=%llu damaged=%llu low_on_space=%d", memory_bytes(volume),
	       news.evicted, news.damaged, news.low);
	sz = emit_upkeep(pool, result, maxlen, sz);
	DMEMIT(" lost_sectors=%llu outage=%s outages=%llu",
	       min(thr_chunks_to_sectors(pool, pool->counters[THR_HOLES]), pool->sectors),
	       outage_names[news.outage],
	       max(pool->counters[THR_OUTAGES], READ_ONCE(volume->outage.count)));
	emit_settings(pool, result, maxlen, sz);
	mutex_unlock(&pool->lock);
}
