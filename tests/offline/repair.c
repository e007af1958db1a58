// SPDX-License-Identifier: GPL-2.0-only
/*
 * Really damaged pools, repaired and compared with their models. SEED picks other
 * histories, and ROUNDS repeats each case with further ones.
 */

#include "lib/judge.h"

struct trial {
	struct specimen *specimen;
	struct targets targets;
	u64 seed;
	u64 repairs, lossless;
};

static u64 setting(const char *name, u64 otherwise)
{
	return getenv(name) ? strtoull(getenv(name), NULL, 10) : otherwise;
}

static char doing[200];
static void (*explain_more)(void);

static void explain(void)
{
	tap_note("%s", doing);
	explain_more();
}

static struct copy begin(struct trial *trial, const char *what, u64 number)
{
	logged(NULL);
	if (tap_explain != explain)
		explain_more = tap_explain;
	tap_explain = explain;
	snprintf(doing, sizeof(doing), "specimen %s of SEED=%llu: %s %#llx",
		 trial->specimen->recipe->name, trial->seed, what, number);
	return copy_fork(&trial->specimen->disks, FATE_KEPT, &trial->specimen->seed);
}

/* A case that is only about how a block is read gains nothing from the @endings. */
static void each_specimen(void (*run)(struct trial *trial), bool endings)
{
	u64 first = setting("SEED", 1), end = first + setting("ROUNDS", 1);
	struct trial trial = {};
	const struct recipe *recipe;

	logged(NULL);
	for (trial.seed = first; trial.seed < end; trial.seed++) {
		for (recipe = recipes; recipe->name; recipe++) {
			if (recipe->ending && !endings)
				continue;
			tap_watchdog();
			trial.specimen = specimen_create(recipe, trial.seed);
			trial.targets = find_targets(&trial.specimen->disks);
			run(&trial);
			free(trial.targets.all.at);
			specimen_destroy(trial.specimen);
		}
	}
	expect(trial.repairs);
	tap_note("%llu repairs, %llu of them without any loss", trial.repairs, trial.lossless);
}

/* The caller frees @repair. */
static bool mend(struct trial *trial, struct copy *copy, struct thr_repair *repair)
{
	bool lossless = repair_copy(trial->specimen, copy, repair);

	if (trial->repairs % 4 == 0)
		use_up(trial->specimen, copy);
	trial->repairs++;
	trial->lossless += lossless;
	return lossless;
}

static bool finish(struct trial *trial, struct copy *copy, bool forget_missing)
{
	struct thr_repair repair = { .forget_missing = forget_missing };
	bool lossless = mend(trial, copy, &repair);

	thr_repair_free(&repair);
	copy_destroy(copy);
	return lossless;
}

static u64 pick(struct trial *trial, u64 limit)
{
	return random_below(&trial->specimen->seed, limit);
}

static const struct target *some_target(struct trial *trial)
{
	const struct target *target;

	do
		target = &trial->targets.all.at[pick(trial, trial->targets.all.count)];
	while (target->last_record || target->kind < THR_KIND_JOURNAL);
	return target;
}

/* That the specimen has recorded. */
static u64 lost_chunks(struct trial *trial)
{
	enum ending ending = trial->specimen->recipe->ending;

	return ending == END_LOST ? 2 : (ending == END_MOVING) + trial->specimen->losses;
}

static void try_undamaged(struct trial *trial)
{
	struct copy copy = begin(trial, "no damage", 0);
	u64 lost = lost_chunks(trial);
	struct thr_check check = { .thorough = true };
	struct thr_repair repair = {};

	expect_equal(check_copy(&copy, &check), lost ? -EILSEQ : 0);
	expect_equal(check.faults, 0);
	expect_equal(check.bad_chunks, lost);
	expect(check.good_chunks > 50);
	expect(mend(trial, &copy, &repair));
	expect(!thr_repair_is_needed(&repair));
	expect_equal(copy.pool[0]->durable.count, 0);
	thr_repair_free(&repair);
	copy_destroy(&copy);
}

static void try_flipped_bits(struct trial *trial)
{
	unsigned int i;

	for (i = 0; i < 6; i++) {
		const struct target *target = i < 2 ? &trial->targets.all.at[pick(trial, 3)] :
						      some_target(trial);
		struct copy copy = begin(trial, "flipping a bit of", target->address);

		ramdisk_flip(copy.pool[thr_address_device(target->address)],
			     thr_address_block(target->address) * THR_BLOCK_SIZE * 8 +
			     pick(trial, i % 2 ? 8 * sizeof(struct thr_disk_header) :
						 8 * THR_BLOCK_SIZE));
		expect(finish(trial, &copy, false));
	}
}

/* Where all is recorded twice, one lost block must cost nothing. */
static bool is_redundant(const struct copy *copy, const struct target *target)
{
	union thr_any_block block;
	struct thr_key first, last;

	if (target->kind != THR_KIND_NODE || target->level)
		return target->kind != THR_KIND_JOURNAL;
	read_block(copy, target->address, &block);
	first = thr_node_record(&block.node, 0).key;
	last = thr_node_record(&block.node, le16_to_cpu(block.node.count) - 1).key;
	return thr_key_type(first) > THR_KEY_WINDOW && thr_key_type(last) < THR_KEY_PACKING;
}

/*
 * An empty device without its descriptor could be anyone's disk, and is refused.
 * Leaving it out must then cost nothing. Returns true if that has used up @copy.
 */
static bool left_out(struct trial *trial, struct copy *copy, const struct target *target)
{
	unsigned int index = thr_address_device(target->address);
	struct thr_disks disks = copy_disks(copy);
	struct thr_repair repair = {};
	int r;

	if (target->kind != THR_KIND_DESCRIPTOR)
		return false;
	r = thr_repair_plan(&repair, &disks);
	thr_repair_free(&repair);
	if (r != -EMEDIUMTYPE)
		return false;
	ramdisk_destroy(copy->pool[index]);
	copy->pool[index] = copy->pool[--copy->count];
	expect(finish(trial, copy, true));
	return true;
}

static void try_each_block(struct trial *trial)
{
	const struct target *target;

	array_for_each(target, trial->targets.all) {
		struct copy copy;
		bool redundant;

		if (target->last_record || (target->kind == THR_KIND_JOURNAL && pick(trial, 3)))
			continue;
		copy = begin(trial, "wiping block", target->address);
		redundant = is_redundant(&copy, target);
		wipe_blocks(&copy, target->address, 1);
		expect(!is_sound(trial->specimen, &copy));
		if (!left_out(trial, &copy, target) && !finish(trial, &copy, false))
			expect(!redundant);
	}
}

static void try_several_blocks(struct trial *trial)
{
	unsigned int round, i;

	for (round = 0; round < 12; round++) {
		struct copy copy = begin(trial, "wiping several blocks, round", round);

		for (i = 0; i < 2 + round / 2; i++)
			wipe_blocks(&copy, some_target(trial)->address, 1);
		if (round % 4 == 3) {
			wipe_blocks(&copy, THR_SUPER_BLOCK(0), 1);
			wipe_blocks(&copy, THR_SUPER_BLOCK(1), 1);
		}
		finish(trial, &copy, true);
	}
}

struct bad_sector {
	struct ramdisk *disk;
	u64 sector;
};

/* As on a real disk, it fails until it is written. */
static bool sector_fails(void *context, const struct transfer *transfer)
{
	struct bad_sector *bad = context;

	if (transfer->direction == THR_FLUSH || bad->sector - transfer->sector >= transfer->sectors)
		return false;
	if (transfer->direction == THR_WRITE)
		bad->disk->hook = NULL;
	return transfer->direction == THR_READ;
}

static void try_bad_sectors(struct trial *trial)
{
	unsigned int round;

	for (round = 0; round < 6; round++) {
		const struct target *target = round < 2 ? &trial->targets.all.at[round * 2] :
							  some_target(trial);
		struct copy copy = begin(trial, "a bad sector in", target->address);
		struct bad_sector bad = {
			copy.pool[thr_address_device(target->address)],
			thr_address_sector(target->address) + pick(trial, THR_BLOCK_SECTORS)
		};
		struct thr_repair repair = {};
		struct thr_check check = {};

		bad.disk->hook = sector_fails;
		bad.disk->context = &bad;
		expect(!is_sound(trial->specimen, &copy));
		if (left_out(trial, &copy, target))
			continue;
		mend(trial, &copy, &repair);
		expect(!check_copy(&copy, &check) || (check.bad_chunks && !check.faults));
		thr_repair_free(&repair);
		copy_destroy(&copy);
	}
}

static void try_no_superblock(struct trial *trial)
{
	/* Nothing then says which version of a chunk broke its seal, and so all may have. */
	bool ambiguous = trial->specimen->recipe->ending == END_MOVING;
	struct thr_repair repair = {};
	struct thr_disks disks;
	struct copy copy;

	copy = begin(trial, "wiping both superblocks", 0);
	wipe_blocks(&copy, 1, THR_JOURNAL_START - 1);
	expect_equal(check_copy(&copy, &(struct thr_check){}), -EILSEQ);
	disks = copy_disks(&copy);
	disks.master = NULL;
	expect_equal(thr_repair_plan(&repair, &disks), -ENXIO);
	thr_repair_free(&repair);
	expect(finish(trial, &copy, false) || ambiguous);

	copy = begin(trial, "wiping the first MiB", 0);
	wipe_blocks(&copy, 0, THR_JOURNAL_START);
	disks = copy_disks(&copy);
	if (copy.count == 1) {
		repair = (struct thr_repair){};
		expect_equal(thr_repair_plan(&repair, &disks), -EDOM);
		thr_repair_free(&repair);
		repair = (struct thr_repair){};
		repair.chunk_sectors = 2 << trial->specimen->recipe->chunk_shift;
		expect(thr_repair_plan(&repair, &disks));
		thr_repair_free(&repair);
	}
	repair = (struct thr_repair){ .chunk_sectors = 1 << trial->specimen->recipe->chunk_shift };
	expect(mend(trial, &copy, &repair) || ambiguous);
	expect(!repair.seals_lost);
	expect_equal(repair.result.pool->settings[THR_SET_SEAL], trial->specimen->recipe->sealed);
	expect(repair.result.pool->counters[THR_ABANDONED] > 1000);
	thr_repair_free(&repair);
	copy_destroy(&copy);
}

/* Older trees are still whole, and must not be taken for the newest. */
static void try_no_superblock_or_root(struct trial *trial)
{
	struct copy copy = begin(trial, "wiping the superblocks and the newest nodes", 0);
	const struct target *target;

	wipe_blocks(&copy, 1, THR_JOURNAL_START - 1);
	array_for_each(target, trial->targets.all)
		if (target->level)
			wipe_blocks(&copy, target->address, 1);
	finish(trial, &copy, true);

	copy = begin(trial, "wiping the superblocks and the journal", 0);
	wipe_blocks(&copy, 1, 2 * THR_JOURNAL_START - 1);
	finish(trial, &copy, true);
}

static void try_no_journal(struct trial *trial)
{
	struct copy copy = begin(trial, "wiping the journal", 0);

	wipe_blocks(&copy, THR_JOURNAL_START, THR_ZONE_BLOCKS);
	if (trial->specimen->recipe->crashed) {
		expect_equal(check_copy(&copy, &(struct thr_check){}), -EILSEQ);
		expect(logged("the journal has been overwritten"));
	}
	finish(trial, &copy, false);
}

static void try_lost_device(struct trial *trial)
{
	struct thr_repair repair = {};
	struct thr_disks disks;
	struct copy copy;

	if (trial->specimen->disks.count == 1)
		return;
	copy = begin(trial, "losing the last device", 0);
	ramdisk_destroy(copy.pool[--copy.count]);
	disks = copy_disks(&copy);
	expect_equal(thr_repair_plan(&repair, &disks), -ENODEV);
	thr_repair_free(&repair);
	finish(trial, &copy, true);
}

static void spoil_each_segment(struct trial *trial, struct copy *copy)
{
	struct thr_disks disks = copy_disks(copy);
	struct thr_offline offline;
	struct thr_segment segment;
	struct thr_key key = {};

	expect_ok(thr_offline_open(&offline, &disks));
	mutex_lock(&offline.pool->lock);
	while (!thr_segment_tour(offline.pool, &key, &segment)) {
		unsigned int filled = thr_chunks_to_blocks(offline.pool,
							   thr_mask_weight(&segment.stored));

		filled = min(filled, segment.blocks);
		if (filled)
			wipe_blocks(copy, segment.start + pick(trial, filled), 1);
	}
	mutex_unlock(&offline.pool->lock);
	thr_offline_close(&offline);
}

static void try_rotten_chunks(struct trial *trial)
{
	struct copy copy = begin(trial, "spoiling chunks", 0);
	struct thr_check check = { .thorough = true };
	struct thr_repair repair = {};
	unsigned int rounds = 0;

	/* A round may hit only dead slots, and then every view must still be right. */
	do {
		expect(judge(trial->specimen, &copy, NULL));
		expect(rounds++ < 50);
		spoil_each_segment(trial, &copy);
		expect(is_sound(trial->specimen, &copy));
		check_copy(&copy, &check);
	} while (check.bad_chunks == lost_chunks(trial));
	expect_equal(check_copy(&copy, &check), -EILSEQ);
	expect(check.bad_chunks && !check.faults);
	mend(trial, &copy, &repair);
	expect(!thr_repair_is_needed(&repair));
	thr_repair_free(&repair);
	copy_destroy(&copy);
}

static void flip_witness(struct copy *copy)
{
	ramdisk_flip(copy->master, 8 * (THR_BLOCK_SIZE - 1));
}

/* A repair with or without the master leaves the witnesses exactly as strict as they were. */
static void try_witnesses(struct trial *trial)
{
	struct specimen *specimen = trial->specimen;
	struct copy copy = begin(trial, "writing to a witness", 0);
	struct thr_disks disks = copy_disks(&copy);
	struct thr_repair repair = {};
	union thr_any_block block;

	read_block(&copy, THR_SUPER_BLOCK(0), &block);
	ramdisk_flip(copy.pool[thr_address_device(le64_to_cpu(block.super.root.address))],
		     thr_address_block(le64_to_cpu(block.super.root.address)) * THR_BLOCK_SIZE * 8);
	if (specimen->recipe->ending < END_BARE || specimen->recipe->ending == END_KEPT) {
		flip_witness(&copy);
		disks.master = pick(trial, 2) ? disks.master : NULL;
		expect_ok(thr_repair_plan(&repair, &disks) ?: thr_repair_commit(&repair));
		expect(repair.rebuild);
		expect_equal(repair.result.master_differs, !!disks.master);
		expect_equal(specimen_open(specimen, &copy), -ESTALE);
		rig_crash(&specimen->rig);
		flip_witness(&copy);
		expect(judge(specimen, &copy, NULL));
		trial->repairs++;
		trial->lossless++;
	}
	thr_repair_free(&repair);
	copy_destroy(&copy);
}

struct interruption {
	struct trial *trial;
	struct copy *copy;
	const struct thr_repair *plan;
	unsigned int odds;
};

/* A second repair must leave the pool no worse than the first had announced. */
static bool interrupt(void *context, const struct transfer *transfer)
{
	struct interruption *at = context;
	struct specimen *specimen = at->trial->specimen;
	struct thr_repair again = { .forget_missing = true };
	struct thr_disks disks;
	struct copy fork;

	if (transfer->direction != THR_WRITE || !transfer->done ||
	    (transfer->sector >= thr_address_sector(2 * THR_JOURNAL_START) &&
	     pick(at->trial, at->odds)))
		return false;
	fork = copy_fork(at->copy, pick(at->trial, FATES), &specimen->seed);
	disks = copy_disks(&fork);
	expect_ok(thr_repair_plan(&again, &disks) ?: thr_repair_commit(&again));
	at->trial->lossless += judge(specimen, &fork, at->plan);
	at->trial->repairs++;
	thr_repair_free(&again);
	copy_destroy(&fork);
	return false;
}

/* In the fifth round it is the tree's last leaf, which has the holes. */
static u64 block_to_lose(struct trial *trial, unsigned int round)
{
	const struct target *last = &trial->targets.all.at[trial->targets.all.count - 1];

	if (round < 4)
		return round ? some_target(trial)->address : THR_SUPER_BLOCK(1);
	while (last->kind != THR_KIND_NODE)
		last--;
	return last->address;
}

static void try_crashes(struct trial *trial)
{
	unsigned int round, i;

	for (round = 0; round < 4 + !!trial->specimen->losses; round++) {
		struct copy copy = begin(trial, "crashing in a repair, round", round);
		struct thr_repair repair = { .forget_missing = true };
		struct interruption at = { trial, &copy, &repair, 5 };
		struct thr_disks disks = copy_disks(&copy);

		wipe_blocks(&copy, THR_SUPER_BLOCK(round % 2), 1);
		wipe_blocks(&copy, block_to_lose(trial, round), 1);
		expect_ok(thr_repair_plan(&repair, &disks));
		expect(round < 4 || repair.lost_holes);
		for (i = 0; i < copy.count; i++) {
			copy.pool[i]->hook = interrupt;
			copy.pool[i]->context = &at;
		}
		expect_ok(thr_repair_commit(&repair));
		thr_repair_free(&repair);
		copy_destroy(&copy);
	}
}

#define EACH(name, endings)				\
	static void test_##name(void)			\
	{						\
		each_specimen(try_##name, endings);	\
	}

EACH(undamaged, true)
EACH(flipped_bits, false)
EACH(each_block, true)
EACH(several_blocks, true)
EACH(bad_sectors, false)
EACH(no_superblock, true)
EACH(no_superblock_or_root, true)
EACH(no_journal, true)
EACH(lost_device, false)
EACH(rotten_chunks, true)
EACH(witnesses, true)
EACH(crashes, true)

static const struct tap_case cases[] = {
	{ "undamaged", test_undamaged },
	{ "flipped_bits", test_flipped_bits },
	{ "each_block", test_each_block },
	{ "several_blocks", test_several_blocks },
	{ "bad_sectors", test_bad_sectors },
	{ "no_superblock", test_no_superblock },
	{ "no_superblock_or_root", test_no_superblock_or_root },
	{ "no_journal", test_no_journal },
	{ "lost_device", test_lost_device },
	{ "rotten_chunks", test_rotten_chunks },
	{ "witnesses", test_witnesses },
	{ "crashes", test_crashes },
};

int main(int argc, char **argv)
{
	return tap_main(cases, ARRAY_SIZE(cases), argv);
}
