// SPDX-License-Identifier: GPL-2.0-only
/*
 * Superblocks say what the pool holds as of a checkpoint.
 *
 * A checkpoint writes both copies, one after the other, before any space is
 * reused or the journal starts over. Whichever of them survives a crash or rots
 * later, the newest one that is whole is right.
 *
 * They move only when their device is evacuated. Any copy that is left behind
 * names the new home as a member, so it can never pass for the whole pool.
 */

#include "super.h"

static const char *const feature_names[THR_FEATURES] = {
	[THR_FEATURE_WITNESSES] = "witnesses",
	[THR_FEATURE_SEALS] = "seals",
	[THR_FEATURE_LOSSES] = "losses",
};

static int check_master(struct thr_pool *pool)
{
	struct thr_disk *master = pool->config.master;
	u64 sectors = pool->config.sectors;

	if (sectors > THR_MAX_SECTORS)
		return thr_refuse(pool, -EINVAL, "a volume has at most %llu sectors",
				  THR_MAX_SECTORS);
	if (sectors > thr_disk_sectors(master))
		return thr_refuse(pool, -EINVAL,
				  "the master %s is too small: it has %llu sectors, the volume %llu",
				  thr_disk_name(master), thr_disk_sectors(master), sectors);
	if ((sectors << THR_SECTOR_SHIFT) & (thr_disk_sector_size(master) - 1))
		return thr_refuse(pool, -EINVAL,
				  "the volume's length is not a multiple of the master's sector");
	return thr_check_sector_size(pool, master);
}

/* Returns the generation of a copy, or 0 if it is no good. */
static u64 read_copy(struct thr_pool *pool, struct thr_disk *disk, unsigned int index,
		     unsigned int copy)
{
	const struct thr_disk_header *header = pool->block;
	u64 address = thr_address(index, THR_SUPER_BLOCK(copy));

	if (thr_disk_io(THR_READ, disk, thr_address_sector(address), THR_BLOCK_SECTORS,
			pool->block) ||
	    thr_block_fault(header, pool->uuid, THR_KIND_SUPER, address) ||
	    le64_to_cpu(header->generation) >= THR_MAX_ID)
		return 0;
	return le64_to_cpu(header->generation);
}

bool thr_super_is_intact(struct thr_pool *pool, unsigned int copy)
{
	return read_copy(pool, thr_home_disk(pool), pool->journal.home, copy) + 1 ==
	       pool->generation;
}

/* Leaves the newest whole superblock in pool->block. */
static int read_newest(struct thr_pool *pool, const struct thr_member *members)
{
	const struct thr_disk_super *super = pool->block;
	const struct thr_member *member, *best = NULL;
	unsigned int copy;
	u64 newest = 0;

	for (member = members; member < members + pool->config.nr_disks; member++) {
		if (member->state != THR_MEMBER_KNOWN)
			continue;
		for (copy = 0; copy < THR_SUPER_COPIES; copy++) {
			u64 generation = read_copy(pool, member->disk, member->index, copy);

			if (generation > newest || (generation && generation == newest &&
						    le32_to_cpu(super->home) == member->index)) {
				newest = generation;
				best = member;
				pool->stale_super = !copy;
			}
		}
	}
	if (!best || read_copy(pool, best->disk, best->index, !pool->stale_super) != newest)
		return thr_members_blame(pool, members);

	pool->generation = newest + 1;
	pool->journal.home = best->index;
	if (le32_to_cpu(super->home) != best->index ||
	    le64_to_cpu(super->devices[best->index].serial) != best->serial)
		return thr_refuse(pool, -ENODEV,
				  "device %u of the pool, with its superblocks, is missing or damaged",
				  le32_to_cpu(super->home));
	return 0;
}

static int refuse_feature(const char *who, const char *kind, __le64 mask, const char *name)
{
	thr_log(who, "the pool needs %s feature %d (%s), which is unknown", kind,
		fls64(le64_to_cpu(mask)) - 1, thr_name_is_valid(name) ? name : "unnamed");
	return -EOPNOTSUPP;
}

int thr_super_check_features(const char *who, const struct thr_disk_super *super, bool read_only)
{
	if (le32_to_cpu(super->version) != THR_VERSION) {
		thr_log(who, "the pool has format version %u, and this is version %u",
			le32_to_cpu(super->version), THR_VERSION);
		return -EOPNOTSUPP;
	}
	if (le64_to_cpu(super->incompat) >> THR_FEATURES)
		return refuse_feature(who, "incompatible", super->incompat, super->incompat_name);
	if (super->ro_compat && !read_only)
		return refuse_feature(who, "read-only-compatible", super->ro_compat,
				      super->ro_compat_name);
	return 0;
}

static int check_chunk(struct thr_pool *pool, const struct thr_disk_super *super)
{
	if (le32_to_cpu(super->chunk_shift) != pool->config.chunk_shift)
		return thr_refuse(pool, -EINVAL, "the pool has a chunk of %u sectors, not %u",
				  1U << (le32_to_cpu(super->chunk_shift) % 32),
				  thr_chunk_sectors(pool));
	return 0;
}

static int load_state(struct thr_pool *pool, const struct thr_disk_super *super)
{
	bool sane = true;
	unsigned int i;
	int r = 0;

	pool->compat = le64_to_cpu(super->compat);
	pool->features = le64_to_cpu(super->incompat);
	pool->clean = le32_to_cpu(super->flags) & THR_SUPER_CLEAN;
	pool->sectors = le64_to_cpu(super->sectors);
	pool->fingerprint = le64_to_cpu(super->fingerprint);
	pool->tree.root = thr_pointer_load(&super->root);
	pool->tree.committed = pool->tree.root;
	for (i = 0; i < THR_SETTINGS; i++) {
		pool->settings[i] = le64_to_cpu(super->settings[i]);
		sane &= thr_setting_valid(i, pool->settings[i]);
	}
	for (i = 0; i < THR_COUNTERS; i++) {
		pool->counters[i] = le64_to_cpu(super->counters[i]);
		/* The first ones are ids and numbers of blocks, which have 48 bits. */
		sane &= i > THR_RUN_BLOCKS || pool->counters[i] <= THR_MAX_ID;
	}
	for (i = 0; i < THR_REGIONS; i++) {
		pool->regions[i].open.id = le64_to_cpu(super->regions[i].open);
		pool->regions[i].live = le64_to_cpu(super->regions[i].live);
		pool->regions[i].stored = le64_to_cpu(super->regions[i].stored);
		pool->regions[i].aged = le64_to_cpu(super->regions[i].aged);
		pool->regions[i].sifted = le64_to_cpu(super->regions[i].sifted);
	}
	if (!sane || !pool->sectors || !thr_witnesses_load(pool, super->witnesses) ||
	    !thr_seals_load(pool, &super->seals))
		return thr_refuse(pool, -EILSEQ, "the superblock is malformed");

	pool->row.nr_restores = 0;
	for (i = 0; !r && i < THR_MAX_RESTORES && super->restores[i].source; i++) {
		const struct thr_disk_restore *restore = &super->restores[i];

		r = thr_restore_begin(pool, le64_to_cpu(restore->source),
				      le64_to_cpu(restore->span), le64_to_cpu(restore->chunks));
		pool->row.restores[i].cursor = min(le64_to_cpu(restore->cursor),
						   thr_volume_chunks(pool));
	}
	return r;
}

static int load_pool(struct thr_pool *pool, const struct thr_member *members)
{
	const struct thr_disk_super *super = pool->block;
	int r;

	r = read_newest(pool, members) ?:
	    thr_super_check_features(pool->config.name, super, pool->config.read_only) ?:
	    check_chunk(pool, super) ?: load_state(pool, super) ?:
	    thr_members_match(pool, members, super->devices);
	if (!r && pool->config.sectors < pool->sectors)
		return thr_refuse(pool, -EINVAL,
				  "the volume cannot shrink from %llu to %llu sectors",
				  pool->sectors, pool->config.sectors);
	return r;
}

int thr_super_load(struct thr_pool *pool)
{
	/* Not allocated: a live pool's writes may be waiting for this. */
	struct thr_member members[THR_MAX_DEVICES] = {};
	int r;

	memset(pool->space.devices, 0, sizeof(pool->space.devices));
	pool->space.end = 0;
	pool->generation = 0;

	r = check_master(pool) ?: thr_members_read(pool, members);
	return r > 0 ? load_pool(pool, members) : r;
}

static void fill_super(struct thr_pool *pool, struct thr_disk_super *super)
{
	unsigned int i;

	memset(super, 0, THR_BLOCK_SIZE);
	super->version = cpu_to_le32(THR_VERSION);
	super->flags = cpu_to_le32(pool->clean ? THR_SUPER_CLEAN : 0);
	super->compat = cpu_to_le64(pool->compat);
	super->incompat = cpu_to_le64(pool->features);
	if (pool->features)
		strscpy(super->incompat_name, feature_names[fls64(pool->features) - 1],
			THR_NAME_SIZE);
	super->chunk_shift = cpu_to_le32(pool->config.chunk_shift);
	super->home = cpu_to_le32(pool->journal.home);
	super->sectors = cpu_to_le64(pool->sectors);
	super->fingerprint = cpu_to_le64(pool->fingerprint);
	super->root = thr_pointer_store(pool->tree.root);
	for (i = 0; i < THR_SETTINGS; i++)
		super->settings[i] = cpu_to_le64(pool->settings[i]);
	for (i = 0; i < THR_COUNTERS; i++)
		super->counters[i] = cpu_to_le64(pool->counters[i]);

	for (i = 0; i < THR_REGIONS; i++) {
		super->regions[i].open = cpu_to_le64(pool->regions[i].open.id);
		super->regions[i].live = cpu_to_le64(pool->regions[i].live);
		super->regions[i].stored = cpu_to_le64(pool->regions[i].stored);
		super->regions[i].aged = cpu_to_le64(pool->regions[i].aged);
		super->regions[i].sifted = cpu_to_le64(pool->regions[i].sifted);
	}
	for (i = 0; i < pool->row.nr_restores; i++) {
		super->restores[i].source = cpu_to_le64(pool->row.restores[i].source);
		super->restores[i].span = cpu_to_le64(pool->row.restores[i].span);
		super->restores[i].cursor = cpu_to_le64(pool->row.restores[i].cursor);
		super->restores[i].chunks = cpu_to_le64(pool->row.restores[i].chunks);
	}
	thr_members_store(pool, super->devices);
	thr_witnesses_store(pool, super->witnesses);
	thr_seals_store(pool, &super->seals);
}

/* pool->block has the superblock. */
static int write_copies(struct thr_pool *pool, unsigned int index)
{
	unsigned int i;
	int r = 0;

	for (i = 0; !r && i < THR_SUPER_COPIES; i++)
		r = thr_member_write(pool, THR_KIND_SUPER,
				     thr_address(index, THR_SUPER_BLOCK(i ^ pool->stale_super)));
	return r;
}

int thr_super_write(struct thr_pool *pool)
{
	int r;

	fill_super(pool, pool->block);
	r = write_copies(pool, pool->journal.home);
	pool->generation += !r;
	return r;
}

static int write_copies_unlocked(struct thr_pool *pool, unsigned int index)
{
	int r;

	mutex_unlock(&pool->lock);
	r = write_copies(pool, index);
	mutex_lock(&pool->lock);
	return r;
}

int thr_super_commit(struct thr_pool *pool)
{
	int r;

	fill_super(pool, pool->block);
	r = write_copies_unlocked(pool, pool->journal.home);
	pool->generation += !r;
	return r;
}

/* From then on, a journal that does not start with one of the pool's headers was wiped. */
static int mark_journal(struct thr_pool *pool, unsigned int index)
{
	memset(pool->block, 0, THR_BLOCK_SIZE);
	return thr_member_write(pool, THR_KIND_JOURNAL, thr_address(index, THR_JOURNAL_START));
}

int thr_super_move(struct thr_pool *pool, unsigned int home)
{
	unsigned int old = pool->journal.home;
	int r = thr_pool_checkpoint(pool);

	mutex_unlock(&pool->lock);
	r = r ?: mark_journal(pool, home);
	mutex_lock(&pool->lock);
	if (r)
		return thr_pool_fail(pool, r, "moving the journal");
	thr_members_set_home(pool, home);
	fill_super(pool, pool->block);
	r = write_copies_unlocked(pool, home);
	if (r)
		return thr_pool_fail(pool, r, "moving the superblocks");

	/* It may be failing. These only keep its last copies from standing in for rotten ones. */
	write_copies_unlocked(pool, old);
	pool->generation++;
	return 0;
}

int thr_super_format(struct thr_pool *pool)
{
	get_random_bytes(pool->uuid, sizeof(pool->uuid));
	pool->generation = 1;
	pool->sectors = pool->config.sectors;
	pool->counters[THR_ABANDONED] = pool->config.abandoned;
	pool->counters[THR_OUTAGES] = pool->config.outages;
	thr_settings_default(pool);
	thr_members_set_home(pool, thr_member_add(pool, 0));

	/* The descriptor comes last: until it is there, the disk is still blank. */
	return mark_journal(pool, pool->journal.home) ?: thr_super_write(pool) ?:
	       thr_member_describe(pool, pool->journal.home);
}
