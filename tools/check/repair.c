// SPDX-License-Identifier: GPL-2.0-only
/*
 * The order of a repair. Descriptors and superblocks come first, and if the pool
 * then passes a check, that is all. Otherwise it is rebuilt.
 */

#include "salvage.h"
#include "super.h"

/* Of a pool that is yet to be found by a scan. */
static void invent_super(struct thr_salvage *salvage, struct thr_disk_super *super)
{
	const struct thr_survey *survey = &salvage->old.survey;
	unsigned int i;

	thr_settings_default(salvage->pool);
	*super = (struct thr_disk_super){
		/* Newer than any copy that was left behind. */
		.header.generation = cpu_to_le64(THR_MAX_ID - 1),
		.version = cpu_to_le32(THR_VERSION),
		.chunk_shift = cpu_to_le32(survey->chunk_shift),
		.sectors = cpu_to_le64(salvage->old.config.sectors),
	};
	/* No table may find it abandoned too seldom, or find that it has missed an outage. */
	super->counters[THR_ABANDONED] = cpu_to_le64(ktime_get_real_seconds());
	super->counters[THR_OUTAGES] = super->counters[THR_ABANDONED];
	for (i = 0; i < THR_SETTINGS; i++)
		super->settings[i] = cpu_to_le64(salvage->pool->settings[i]);
	for (i = THR_MAX_DEVICES; i--;) {
		const struct thr_surveyed *device = &survey->devices[i];

		if (!device->disk)
			continue;
		super->home = cpu_to_le32(i);
		super->devices[i] = (struct thr_disk_device){
			.serial = cpu_to_le64(device->serial ?: get_random_u64() | 1),
			.blocks = cpu_to_le64(round_down(device->disk->sectors >> THR_BLOCK_SHIFT,
							 THR_ZONE_BLOCKS)),
			.journal_blocks = cpu_to_le32(device->journal_blocks ?: THR_ZONE_BLOCKS),
		};
	}
}

static int write_block(struct thr_salvage *salvage, union thr_any_block *block, enum thr_kind kind,
		       u64 address, u64 generation)
{
	salvage->pool->generation = generation;
	thr_block_stamp(salvage->pool, block, kind, address);
	thr_block_seal(block);
	return thr_backend_write(&salvage->old.drafts[thr_address_device(address)].backend,
				 thr_address_block(address), block);
}

static int draft_descriptors(struct thr_salvage *salvage, const struct thr_disk_super *super)
{
	unsigned int i;
	int r = 0;

	for_each_set_bit(i, &salvage->repair->descriptors, THR_MAX_DEVICES) {
		union thr_any_block block = { .words = {} };

		block.descriptor.version = cpu_to_le32(THR_VERSION);
		block.descriptor.index = cpu_to_le32(i);
		block.descriptor.serial = super->devices[i].serial;
		block.descriptor.chunk_shift = super->chunk_shift;
		block.descriptor.journal_blocks = super->devices[i].journal_blocks;
		r = r ?: write_block(salvage, &block, THR_KIND_DESCRIPTOR, thr_address(i, 0),
				     le64_to_cpu(super->header.generation));
	}
	return r;
}

static int draft_copy(struct thr_salvage *salvage, union thr_any_block block, unsigned int copy)
{
	return write_block(salvage, &block, THR_KIND_SUPER,
			   thr_address(le32_to_cpu(block.super.home), THR_SUPER_BLOCK(copy)),
			   le64_to_cpu(block.header.generation));
}

static int choose_chunk(struct thr_salvage *salvage)
{
	unsigned int sectors = salvage->repair->chunk_sectors;
	struct thr_survey *survey = &salvage->old.survey;

	if (survey->chunk_shift <= THR_MAX_CHUNK_SHIFT)
		return sectors && sectors != BIT(survey->chunk_shift) ?
		       refuse(-EINVAL, "the pool has a chunk of %lu bytes",
			      BIT(survey->chunk_shift + THR_SECTOR_SHIFT)) : 0;
	if (!sectors)
		return refuse(-EDOM, "no superblock or descriptor gives the size of a chunk");
	survey->chunk_shift = ilog2(sectors);
	return 0;
}

static int list_devices(struct thr_salvage *salvage)
{
	struct thr_survey *survey = &salvage->old.survey;
	struct thr_repair *repair = salvage->repair;
	unsigned int i;

	for (i = 0; i < THR_MAX_DEVICES; i++) {
		struct thr_disk_device *record = &survey->super.super.devices[i];

		if (survey->devices[i].disk) {
			__assign_bit(i, &repair->descriptors, !survey->devices[i].described);
			salvage->drafts.pool[salvage->drafts.count++] =
				&salvage->old.drafts[i].backend;
		} else if (thr_survey_lacks(survey, i)) {
			if (!repair->forget_missing)
				return refuse(-ENODEV,
					      "device %u of the pool, of %llu sectors, is missing",
					      i,
					      le64_to_cpu(record->blocks) << THR_BLOCK_SHIFT);
			repair->forgotten |= BIT(i);
			*record = (struct thr_disk_device){};
		}
	}
	salvage->drafts.master = salvage->disks.master;
	return 0;
}

static int take_stock(struct thr_salvage *salvage)
{
	struct thr_survey *survey = &salvage->old.survey;
	const struct thr_disk_super *super = &survey->super.super;
	struct thr_backend *master = salvage->disks.master;
	struct thr_repair *repair = salvage->repair;
	int r;

	r = thr_survey(survey, &salvage->disks, true) ?: choose_chunk(salvage) ?:
	    list_devices(salvage);
	if (r)
		return r;
	if (super->ro_compat)
		return thr_super_check_features("pool", super, false);
	repair->no_super = !survey->has_super;
	repair->bad_copy = survey->copies[0] != THR_COPY_GOOD || survey->copies[1] != THR_COPY_GOOD;
	if (repair->no_super && !master)
		return refuse(-ENXIO, "no superblock is left to give the size of the volume");

	r = thr_offline_create(&salvage->old, master,
			       repair->no_super ? master->sectors : le64_to_cpu(super->sectors));
	if (r)
		return r;
	salvage->pool = salvage->old.pool;
	salvage->chunk = thr_zalloc(thr_chunk_size(salvage->pool));
	memcpy(salvage->pool->uuid, survey->uuid, sizeof(survey->uuid));
	return 0;
}

static int check_result(struct thr_salvage *salvage)
{
	struct thr_repair *repair = salvage->repair;
	struct thr_victims *victims = &repair->victims;
	int r;

	thr_victims_free(victims);
	thr_offline_close(&repair->result);
	*victims = (struct thr_victims){ .check = { true, .progress = repair->progress } };
	r = thr_offline_open(&repair->result, &salvage->drafts);
	if (r)
		return r;
	r = thr_victims_find(&repair->result, victims);
	return r == -EILSEQ && !victims->check.faults ? 0 : r;
}

/* Returns 1 if more than the descriptors and the superblocks is damaged. */
static int try_heads(struct thr_salvage *salvage)
{
	const struct thr_survey *survey = &salvage->old.survey;
	unsigned int copy;
	int r;

	if (salvage->repair->no_super || salvage->repair->forgotten)
		return 1;
	r = draft_descriptors(salvage, &survey->super.super);
	for (copy = 0; !r && copy < 2; copy++)
		if (survey->copies[copy] != THR_COPY_GOOD)
			r = draft_copy(salvage, survey->super, copy);
	if (r)
		return r;
	r = check_result(salvage);
	return r == -EILSEQ || r == -EIO || r == -ENOENT ? 1 : r;
}

/* Has the core load the superblock, without the figures that are counted anew. */
static int load_super(struct thr_salvage *salvage)
{
	union thr_any_block block = salvage->old.survey.super;
	struct thr_pool *pool = salvage->pool;
	struct thr_draft *home;
	unsigned int i;
	int r;

	if (salvage->repair->no_super)
		invent_super(salvage, &block.super);
	for (i = 0; i < THR_MAX_DEVICES; i++) {
		block.super.devices[i].used_blocks = 0;
		block.super.devices[i].free_units = 0;
		if (!salvage->old.survey.devices[i].disk)
			block.super.devices[i] = (struct thr_disk_device){};
	}
	r = draft_descriptors(salvage, &block.super) ?: draft_copy(salvage, block, 0) ?:
	    draft_copy(salvage, block, 1) ?: thr_super_load(pool);

	/* The checkpoint writes the real ones, and perhaps on another device. */
	home = &salvage->old.drafts[le32_to_cpu(block.super.home)];
	thr_draft_forget(home, THR_SUPER_BLOCK(0));
	thr_draft_forget(home, THR_SUPER_BLOCK(1));
	return r;
}

static int read_tree(struct thr_salvage *salvage)
{
	struct thr_repair *repair = salvage->repair;
	struct thr_pool *pool = salvage->pool;
	unsigned int i;
	int r = 0;

	salvage->journal_generation = pool->generation;
	remains_read(&salvage->remains, pool, pool->tree.root);
	repair->lost_nodes = salvage->remains.lost_nodes;
	if (salvage->remains.inner_lost)
		scan_for_orphans(salvage);
	if (!repair->no_super)
		return 0;

	r = scan_for_root(salvage);
	thr_members_set_home(pool, pool->journal.home);
	for_each_set_bit(i, &repair->descriptors, THR_MAX_DEVICES)
		r = r ?: thr_member_describe(pool, i);
	return r;
}

/*
 * With blocks that begin no record. Their generation tells a later scan that older
 * trees are out of date, unless they are written first and would hide this journal.
 */
static int blank_journal(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	u64 generation = pool->generation;
	const u64 *i;
	int r = 0;

	array_for_each(i, salvage->bad_journal) {
		union thr_any_block block = { .words = {} };

		r = r ?: write_block(salvage, &block, THR_KIND_JOURNAL,
				     thr_address(pool->journal.home, THR_JOURNAL_START + *i),
				     salvage->gap_is_evident ? 0 : generation);
	}
	pool->generation = generation;
	return r;
}

/* A checkpoint has no place for the two sums of a witness whose write may be half done. */
static int journal_witness(struct thr_pool *pool)
{
	struct thr_disk_op_witness write = pool->witnesses.write;

	return write.op.type ? thr_journal_perform(pool, &write.op) : 0;
}

static int rebuild(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	u64 damaged;
	int r;

	r = load_super(salvage) ?: read_tree(salvage);
	if (r)
		return r;
	damaged = pool->counters[THR_DAMAGED];
	model_load(salvage);
	salvage->repair->flipped_bits += salvage->remains.walk.mended;
	losses_assess(salvage);
	seals_assess(salvage);
	r = journal_follow(salvage);
	if (r)
		return r;
	rescue_chunks(salvage);

	pool->counters[THR_DAMAGED] = damaged;
	r = rebuild_pool(salvage) ?: blank_journal(salvage) ?: journal_witness(pool);
	if (r && (r == -ENOSPC || thr_space_ready(pool) < thr_space_reserve(pool) / 4))
		return refuse(-ENOSPC, "the pool has no room for its new tables");
	return r;
}

/* A wrong guess must not be written, and the data shows whether one is right. */
static int check_guesses(struct thr_salvage *salvage, bool chunk_is_guessed)
{
	const struct thr_victims *victims = &salvage->repair->victims;
	struct thr_pool *pool = salvage->repair->result.pool;
	unsigned int i;

	if (chunk_is_guessed && victims->check.bad_chunks > victims->check.good_chunks)
		return refuse(-EINVAL, "most chunks have the wrong checksum at that size");
	for (i = 0; i < THR_MAX_DEVICES; i++)
		if (salvage->old.survey.devices[i].guessed && !(victims->check.proven & BIT(i)))
			return thr_refuse(pool, -EMEDIUMTYPE, "nothing on %s belongs to this pool",
					  salvage->old.survey.devices[i].disk->name);
	return 0;
}

static int plan(struct thr_repair *repair, const struct thr_disks *disks)
{
	struct thr_salvage *salvage = thr_zalloc(sizeof(*salvage));
	int r;

	repair->salvage = salvage;
	salvage->repair = repair;
	salvage->disks = *disks;
	thr_offline_init(&salvage->old);
	r = take_stock(salvage) ?: try_heads(salvage);
	repair->rebuild = r > 0;
	if (repair->rebuild) {
		thr_pool_lock_all(salvage->pool);
		r = rebuild(salvage);
		thr_pool_unlock_all(salvage->pool);
		r = r ?: check_result(salvage);
	}
	return r ?: check_guesses(salvage, repair->no_super && repair->chunk_sectors);
}

int thr_repair_plan(struct thr_repair *repair, const struct thr_disks *disks)
{
	struct thr_repair again = *repair;
	int r = plan(repair, disks);

	if (r != -ENOSPC || !remains_of_type(&repair->salvage->remains, THR_KEY_SEALS).left)
		return r;
	thr_repair_free(repair);
	*repair = again;
	repair->seals_dropped = true;
	return plan(repair, disks);
}

enum stage { STAGE_DATA, STAGE_NODES, STAGE_WORSE_COPY, STAGE_BETTER_COPY, STAGE_JOURNAL, STAGES };

struct commit {
	struct thr_salvage *salvage;
	enum stage stage;
};

/* Nodes follow all else, so that a scan never finds a whole tree with things missing below it. */
static bool is_due(void *context, u64 number, const union thr_any_block *block)
{
	const struct commit *commit = context;
	const struct thr_salvage *salvage = commit->salvage;
	unsigned int better = salvage->old.survey.newest_copy;
	enum stage stage = STAGE_DATA;

	if (number == THR_SUPER_BLOCK(better))
		stage = STAGE_BETTER_COPY;
	else if (number == THR_SUPER_BLOCK(!better))
		stage = STAGE_WORSE_COPY;
	else if (number == THR_JOURNAL_START && salvage->gap_is_evident)
		stage = STAGE_DATA;
	else if (le32_to_cpu(block->header.kind) == THR_KIND_NODE)
		stage = STAGE_NODES;
	else if (le32_to_cpu(block->header.kind) == THR_KIND_JOURNAL &&
		 number < salvage->pool->journal.size + THR_JOURNAL_START)
		stage = STAGE_JOURNAL;
	return stage == commit->stage;
}

static int write_drafts(struct thr_salvage *salvage)
{
	struct commit commit = { salvage };
	unsigned int i;

	for (; commit.stage < STAGES; commit.stage++)
		for (i = 0; i < THR_MAX_DEVICES; i++)
			if (thr_draft_commit(&salvage->old.drafts[i], is_due, &commit))
				return refuse(-EIO, "cannot write to %s",
					      salvage->old.drafts[i].backend.name);
	return 0;
}

/* In a checkpoint of its own, which may use the space that the first has freed. */
static int flag_victims(struct thr_salvage *salvage)
{
	struct thr_pool *pool = salvage->pool;
	struct thr_snapshot snapshot;
	const u64 *id;
	int r = 0;

	thr_pool_lock_all(pool);
	pool->counters[THR_SCRUB_ENDED] = ++pool->counters[THR_SCRUB_BEGUN];
	array_for_each(id, salvage->repair->victims.snapshots) {
		r = r ?: thr_snapshot_get(pool, *id, &snapshot);
		snapshot.damaged_in = pool->counters[THR_SCRUB_BEGUN];
		r = r ?: thr_snapshot_store(pool, &snapshot);
	}
	r = r ?: thr_pool_checkpoint(pool) ?: journal_witness(pool);
	thr_pool_unlock_all(pool);
	return r;
}

int thr_repair_commit(struct thr_repair *repair)
{
	int r = write_drafts(repair->salvage);

	/* A master that differs may just be the wrong disk. */
	if (r || !repair->rebuild || !repair->victims.snapshots.count ||
	    repair->result.master_differs)
		return r;
	return flag_victims(repair->salvage) ?: write_drafts(repair->salvage);
}

void thr_repair_free(struct thr_repair *repair)
{
	struct thr_salvage *salvage = repair->salvage;

	thr_victims_free(&repair->victims);
	thr_offline_close(&repair->result);
	free(repair->deleted.at);
	free(repair->nameless.at);
	free(repair->reset.at);
	free(repair->abandoned.at);
	if (!salvage)
		return;
	model_free(salvage);
	remains_free(&salvage->remains);
	thr_blocks_empty(&salvage->busy);
	thr_blocks_empty(&salvage->suspect);
	thr_offline_close(&salvage->old);
	free(salvage->ops.at);
	free(salvage->bad_journal.at);
	free(salvage->chunk);
	free(salvage);
}
