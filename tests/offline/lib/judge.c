// SPDX-License-Identifier: GPL-2.0-only
/* The verdict on a repair comes from reading the disks, never from its own result. */

#include "judge.h"

static char log_lines[1 << 16];

static void keep_line(const char *name, const char *line)
{
	size_t used = strlen(log_lines);

	snprintf(log_lines + used, sizeof(log_lines) - used, "# %s\n", line);
}

static void print_log(void)
{
	printf("%.3000s\n", log_lines);
	fflush(stdout);
}

bool logged(const char *text)
{
	shim.log = keep_line;
	tap_explain = print_log;
	if (!text)
		*log_lines = '\0';
	return text && strstr(log_lines, text);
}

void read_block(const struct copy *copy, u64 address, union thr_any_block *block)
{
	ramdisk_peek(copy->pool[thr_address_device(address)], thr_address_sector(address),
		     THR_BLOCK_SECTORS, block);
}

void write_block(struct copy *copy, u64 address, const union thr_any_block *block)
{
	struct thr_backend *disk = &copy->pool[thr_address_device(address)]->backend;

	expect_ok(thr_backend_write(disk, thr_address_block(address), block) ?: disk->flush(disk));
}

void wipe_blocks(struct copy *copy, u64 address, unsigned int count)
{
	static const union thr_any_block zero;

	while (count--)
		write_block(copy, address++, &zero);
}

static void add_node(const struct copy *copy, struct targets *targets, u64 address)
{
	union thr_any_block block;
	unsigned int i;

	read_block(copy, address, &block);
	*array_add(targets->all) = (struct target){
		address, THR_KIND_NODE, le16_to_cpu(block.node.level)
	};
	for (i = 0; i < le16_to_cpu(block.node.count); i++) {
		struct thr_record record = thr_node_record(&block.node, i);

		if (block.node.level)
			add_node(copy, targets, thr_pointer_load(record.value).address);
		else if (thr_key_type(record.key) == THR_KEY_FENCE)
			*array_add(targets->all) = (struct target){
				thr_pointer_load(record.value).address, THR_KIND_RUN
			};
	}
}

static void add_journal(const struct copy *copy, struct targets *targets, u64 generation)
{
	union thr_any_block block;
	unsigned int i, last = 0;

	for (i = 0;; i++) {
		read_block(copy, THR_JOURNAL_START + i, &block);
		if (le64_to_cpu(block.header.generation) != generation)
			break;
		*array_add(targets->all) = (struct target){
			THR_JOURNAL_START + i, THR_KIND_JOURNAL
		};
		last = le32_to_cpu(block.journal.start);
	}
	for (; i > last; i--)
		targets->all.at[targets->all.count - (i - last)].last_record = true;
}

struct targets find_targets(const struct copy *copy)
{
	struct targets targets = {};
	union thr_any_block super;
	unsigned int i;

	for (i = 0; i < copy->count; i++)
		*array_add(targets.all) = (struct target){ thr_address(i, 0), THR_KIND_DESCRIPTOR };
	for (i = 0; i < 2; i++)
		*array_add(targets.all) = (struct target){ THR_SUPER_BLOCK(i), THR_KIND_SUPER };
	read_block(copy, THR_SUPER_BLOCK(0), &super);
	add_journal(copy, &targets, le64_to_cpu(super.header.generation) + 1);
	if (super.super.root.address)
		add_node(copy, &targets, le64_to_cpu(super.super.root.address));
	return targets;
}

int check_copy(const struct copy *copy, struct thr_check *check)
{
	struct thr_disks disks = copy_disks(copy);
	struct thr_offline offline;
	int r = thr_offline_open(&offline, &disks) ?: thr_check(offline.pool, check);

	if (offline.survey.copies[0] || offline.survey.copies[1]) {
		r = r ?: -EILSEQ;
		check->faults++;
	}
	thr_offline_close(&offline);
	return r;
}

bool is_sound(const struct specimen *specimen, const struct copy *copy)
{
	struct thr_check check = {};

	return check_copy(copy, &check) == (specimen->losses ? -EILSEQ : 0) && !check.faults &&
	       check.bad_chunks == specimen->losses;
}

struct reading {
	u64 wrong, errors;
	u64 unannounced;	/* errors of the volume */
	u64 lost, laundered;	/* after a bare write: errors, and reads that succeed */
	u64 gone;		/* errors that the history has caused */
};

static const struct thr_repair harmless;

static struct reading read_view(struct specimen *specimen, struct thr_view view, const u32 *stamps,
				const struct thr_repair *plan)
{
	struct thr_batch *batch = &specimen->rig.batch;
	struct thr_pool *pool = specimen->rig.pool;
	u64 sector, step = thr_chunks_to_sectors(pool, batch->capacity);
	struct reading reading = {};
	struct thr_item *item;
	void *data;

	for (sector = 0; sector < pool->sectors; sector += step) {
		thr_view_read(pool, batch, view, sector, min(step, pool->sectors - sector), &data);
		for (item = batch->items; item < batch->items + batch->count; item++) {
			u64 chunk = item->entry.chunk;

			specimen_chunk(specimen, chunk, stamps[chunk], batch->scratch);
			if (stamps[chunk] & STAMP_LOST) {
				reading.lost += !!item->error;
				reading.laundered += !item->error;
			} else if (item->error && stamps[chunk] & STAMP_GONE) {
				reading.gone++;
				reading.unannounced += plan != &harmless &&
					!array_find(plan->victims.chunks, &chunk, thr_by_number);
			} else if (item->error) {
				reading.errors++;
				reading.unannounced += !array_find(plan->victims.chunks, &chunk,
								   thr_by_number);
			} else if (memcmp(item->data, batch->scratch,
					  item->to << THR_SECTOR_SHIFT)) {
				reading.wrong++;
			}
		}
	}
	return reading;
}

static bool judge_view(struct specimen *specimen, struct thr_view view, const u32 *stamps,
		       const struct thr_repair *plan)
{
	struct reading reading = read_view(specimen, view, stamps, plan);

	if (reading.wrong)
		tap_fail("snapshot %llu, overlay %llu: %llu chunks are SILENTLY WRONG",
			 view.snapshot,
			 view.overlay, reading.wrong);
	if (reading.laundered && (!plan->seals_lost || plan->result.master_differs))
		tap_fail("snapshot %llu: %llu bare writes were LAUNDERED", view.snapshot,
			 reading.laundered);
	if ((reading.errors || (reading.lost + reading.gone && plan != &harmless)) &&
	    !array_find(plan->victims.snapshots, &view.snapshot, thr_by_number))
		tap_fail("snapshot %llu has errors that were not announced", view.snapshot);
	return !reading.errors && !reading.laundered;
}

static bool judge_snapshot(struct specimen *specimen, const struct model_snapshot *model,
			   const struct thr_snapshot *snapshot, const struct thr_repair *plan)
{
	bool nameless = array_find(plan->nameless, &model->id, thr_by_number);
	bool whole = judge_view(specimen, (struct thr_view){ model->id }, model->stamps, plan);

	expect_equal(snapshot->sectors, specimen->recipe->sectors);
	expect(nameless || !strcmp(snapshot->name, model->name));
	if (!nameless && !plan->journal_gaps && !plan->no_tree)
		expect_equal(!!(snapshot->flags & THR_SNAPSHOT_HELD) +
			     !!(snapshot->flags & THR_SNAPSHOT_YIELDS), model->hold);
	if (!model->overlaid)
		return whole && !nameless;
	if (snapshot->overlay && !nameless)
		return judge_view(specimen, (struct thr_view){ model->id, snapshot->overlay },
				  model->overlaid, plan) && whole;
	expect(nameless || plan->journal_gaps ||
	       array_find(plan->reset, &model->id, thr_by_number));
	return false;
}

/* Keeping the master takes a snapshot of the volume as it was. Returns how many: 1 or 0. */
static unsigned int judge_pending(struct specimen *specimen, const struct thr_repair *plan)
{
	struct thr_pool *pool = specimen->rig.pool;
	struct thr_view view = { pool->counters[THR_LAST_SNAPSHOT] };
	struct thr_snapshot snapshot;
	struct reading reading;
	int r;

	mutex_lock(&pool->lock);
	r = thr_snapshot_get(pool, view.snapshot, &snapshot);
	mutex_unlock(&pool->lock);
	if (r || specimen->recipe->ending != END_BARE || strncmp(snapshot.name, "pending-", 8))
		return 0;
	reading = read_view(specimen, view, specimen->volume, plan);
	expect(!(reading.wrong + reading.laundered) || plan->volume_loses);
	return 1;
}

static bool judge_snapshots(struct specimen *specimen, const struct thr_repair *plan)
{
	struct thr_pool *pool = specimen->rig.pool;
	u64 found = 0, vanished = 0;
	struct thr_snapshot snapshot;
	bool whole = true;
	unsigned int i;
	int r;

	for (i = 0; i < specimen->count; i++) {
		const struct model_snapshot *model = &specimen->snapshots[i];

		mutex_lock(&pool->lock);
		r = thr_snapshot_get(pool, model->id, &snapshot);
		mutex_unlock(&pool->lock);
		if (!r && !(snapshot.flags & THR_SNAPSHOT_HIDDEN)) {
			found++;
			whole &= judge_snapshot(specimen, model, &snapshot, plan);
		} else {
			vanished += !array_find(plan->deleted, &model->id, thr_by_number);
		}
	}
	if (!plan->journal_gaps && !plan->no_tree)
		expect_within(vanished, 0, plan->vanished);
	/* None has come back from the dead, and no id will be given out again. */
	expect_equal(pool->counters[THR_SNAPSHOTS], found + judge_pending(specimen, plan));
	expect(pool->counters[THR_LAST_SNAPSHOT] >= specimen->snapshots[specimen->count - 1].id);
	return whole && found == specimen->count;
}

/* Returns whether the master had to be kept. No other specimen may raise an alarm. */
static bool activate(struct specimen *specimen, const struct copy *copy)
{
	int r = specimen_open(specimen, copy);

	if (r != -ESTALE || specimen->recipe->ending != END_BARE) {
		expect_ok(r);
		return false;
	}
	rig_crash(&specimen->rig);
	specimen->rig.config.keep_master = true;
	expect_ok(specimen_open(specimen, copy));
	specimen->rig.config.keep_master = false;
	return true;
}

static void judge_outages(struct thr_pool *pool, const struct thr_repair *plan)
{
	expect(pool->counters[THR_OUTAGES] >= SPECIMEN_OUTAGES);
	if (plan->no_super)
		return;
	expect_equal(pool->counters[THR_OUTAGES], SPECIMEN_OUTAGES);
	expect_equal(pool->settings[THR_SET_FAILURE_TIMEOUT], 7);
}

bool judge(struct specimen *specimen, const struct copy *copy, const struct thr_repair *plan)
{
	struct copy fork = copy_fork(copy, FATE_KEPT, &specimen->seed);
	struct thr_check check = { .thorough = true };
	struct reading volume;
	bool whole, kept;

	plan = plan ?: &harmless;
	kept = activate(specimen, &fork);
	if (specimen->recipe->ending == END_BARE && !kept && !plan->no_super)
		expect(plan->witnesses_lost);
	thr_check(specimen->rig.pool, &check);
	expect_equal(check.faults, 0);
	whole = judge_snapshots(specimen, plan);
	if (specimen->losses)
		judge_outages(specimen->rig.pool, plan);

	volume = read_view(specimen, VOLUME_VIEW, kept ? specimen->master : specimen->volume, plan);
	expect_equal(volume.unannounced + volume.lost, 0);
	if (volume.wrong && !thr_repair_hurts_volume(plan))
		tap_fail("%llu chunks of the volume are SILENTLY WRONG", volume.wrong);
	rig_crash(&specimen->rig);
	copy_destroy(&fork);
	return whole && !volume.wrong && !volume.errors;
}

static void delete_all(struct thr_pool *pool)
{
	struct thr_snapshot snapshot = {};
	int r;

	for (;;) {
		mutex_lock(&pool->lock);
		r = thr_snapshot_next(pool, snapshot.id + 1, &snapshot);
		mutex_unlock(&pool->lock);
		if (r)
			return;
		if (snapshot.flags & THR_SNAPSHOT_HELD)
			expect_ok(thr_snapshot_hold(pool, spec_of(snapshot.id).text,
						    THR_HOLD_NONE));
		if (!(snapshot.flags & THR_SNAPSHOT_HIDDEN))
			expect_ok(thr_snapshot_delete(pool, spec_of(snapshot.id).text));
	}
}

static void fill_holes(struct rig *rig)
{
	static u8 data[2 * THR_BLOCK_SIZE];
	u64 chunk;
	int r;

	for (chunk = 0;; chunk++) {
		struct drive_request request = { .data = data };

		mutex_lock(&rig->pool->lock);
		r = thr_hole_next(rig->pool, &chunk);
		mutex_unlock(&rig->pool->lock);
		if (r)
			break;
		request.sector = thr_chunks_to_sectors(rig->pool, chunk);
		request.sectors = thr_chunk_length(rig->pool, chunk);
		expect_ok(drive_write(rig->pool, &rig->batch, VOLUME_VIEW, &request, 1));
	}
	expect_equal(r, -ENOENT);
}

void use_up(struct specimen *specimen, const struct copy *copy)
{
	struct copy fork = copy_fork(copy, FATE_KEPT, &specimen->seed);
	u32 *stamps = must_alloc(specimen->chunks, sizeof(*stamps));
	struct rig *rig = &specimen->rig;
	struct thr_check check = {};

	activate(specimen, &fork);
	expect_ok(drive_settle(rig->pool));
	rig_snapshot(rig, 1);
	specimen_write(specimen, VOLUME_VIEW, stamps, 30);
	fill_holes(rig);
	expect_ok(drive_settle(rig->pool));
	thr_check(rig->pool, &check);
	expect_equal(check.faults, 0);

	delete_all(rig->pool);
	expect_ok(drive_settle(rig->pool));
	expect_equal(rig_figure(rig, thr_space_used), 0);
	rig_crash(rig);
	copy_destroy(&fork);
	free(stamps);
}

bool repair_copy(struct specimen *specimen, struct copy *copy, struct thr_repair *repair)
{
	struct thr_disks disks = copy_disks(copy);
	unsigned int i;

	expect_ok(thr_repair_plan(repair, &disks));
	for (i = 0; i < copy->count; i++)
		expect_equal(copy->pool[i]->nr_unflushed, 0);
	expect_ok(thr_repair_commit(repair));
	for (i = 0; i < copy->count; i++)
		expect_equal(copy->pool[i]->nr_unflushed, 0);
	expect_equal(copy->master->nr_unflushed, 0);

	return judge(specimen, copy, repair) && !repair->deleted.count && !repair->volume_loses &&
	       (!repair->victims.snapshots.count || has_bare_writes(specimen) ||
		specimen->losses) &&
	       !repair->abandoned.count && !repair->lost_holes;
}
