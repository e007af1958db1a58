// SPDX-License-Identifier: GPL-2.0-only
/* What the suites share. */

#include <linux/module.h>

#include "fixture.h"

#define POOL_SECTORS (16 * THR_ZONE_BLOCKS * THR_BLOCK_SECTORS)

/* Cases provoke refusals on purpose, so these are kept out of the results. */
void thr_log(const char *name, const char *format, ...)
{
	struct va_format message = { format };
	va_list args;

	va_start(args, format);
	message.va = &args;
	pr_debug("%s: %pV\n", name, &message);
	va_end(args);
}

static void close_pool(struct fixture *fixture)
{
	if (!fixture->pool)
		return;
	if (fixture->locked)
		thr_pool_unlock_all(fixture->pool);
	thr_pool_destroy(fixture->pool);
	fixture->pool = NULL;
	ramdisk_drop_cache(&fixture->disk);
}

int fixture_crash(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);
	struct thr_pool *pool;
	int r;

	close_pool(fixture);
	pool = thr_pool_create(&fixture->config);
	if (IS_ERR(pool))
		return PTR_ERR(pool);
	fixture->pool = pool;
	r = thr_pool_open(pool);
	if (fixture->locked)
		thr_pool_lock_all(pool);
	return r;
}

static int init(struct kunit *test, bool locked)
{
	struct fixture *fixture = kunit_kzalloc(test, sizeof(*fixture), GFP_KERNEL);
	u64 sector;

	if (!fixture)
		return -ENOMEM;
	test->priv = fixture;
	fixture->locked = locked;
	fixture->config = (struct thr_config){
		.name = test->name,
		.master = &fixture->master,
		.disks = { &fixture->disk },
		.nr_disks = 1,
		.sectors = FIXTURE_CHUNKS * THR_BLOCK_SECTORS,
		.chunk_shift = THR_BLOCK_SHIFT,
		.windows = { .min = 4, .max = 16, .growth = 1, .ratio = 180 },
		.pins = &fixture->pins,
	};
	spin_lock_init(&fixture->pins.lock);
	INIT_LIST_HEAD(&fixture->pins.list);
	ramdisk_init(&fixture->disk, "pool", POOL_SECTORS);
	ramdisk_init(&fixture->master, "master", fixture->config.sectors);
	for (sector = 0; sector < fixture->config.sectors; sector += THR_BLOCK_SECTORS)
		memset(ramdisk_at(&fixture->master, sector), FIRST_VALUE, THR_BLOCK_SIZE);

	return thr_batch_init(&fixture->batch, THR_BLOCK_SHIFT, 8 * THR_BLOCK_SECTORS) ?:
	       fixture_crash(test);
}

int fixture_init(struct kunit *test)
{
	return init(test, false);
}

int fixture_init_locked(struct kunit *test)
{
	return init(test, true);
}

void fixture_exit(struct kunit *test)
{
	struct fixture *fixture = fixture_of(test);

	if (!fixture)
		return;
	KUNIT_EXPECT_EQ(test, fixture->disk.holds, 0);
	close_pool(fixture);
	thr_batch_destroy(&fixture->batch);
	ramdisk_destroy(&fixture->disk);
	ramdisk_destroy(&fixture->master);
}

u64 take(struct kunit *test, unsigned int rank)
{
	u64 id;

	ASSERT_OK(test, thr_snapshot_take(pool_of(test), rank, NULL, &id));
	return id;
}

int try_write(struct kunit *test, u64 chunk, u8 value)
{
	struct fixture *fixture = fixture_of(test);
	struct drive_request request = {
		chunk << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, fixture->data
	};

	memset(fixture->data, value, THR_BLOCK_SIZE);
	return drive_write(fixture->pool, &fixture->batch, VOLUME_VIEW, &request, 1);
}

void write_chunk(struct kunit *test, u64 chunk, u8 value)
{
	ASSERT_OK(test, try_write(test, chunk, value));
}

static int value_of(const u8 *data)
{
	return memchr_inv(data, *data, THR_BLOCK_SIZE) ? -EBADMSG : *data;
}

int read_view(struct kunit *test, struct thr_view view, u64 chunk)
{
	void *data;

	return thr_view_read(pool_of(test), &fixture_of(test)->batch, view,
			     chunk << THR_BLOCK_SHIFT, THR_BLOCK_SECTORS, &data) ?: value_of(data);
}

int read_chunk(struct kunit *test, u64 snapshot, u64 chunk)
{
	return read_view(test, (struct thr_view){ .snapshot = snapshot }, chunk);
}

int read_master(struct kunit *test, u64 chunk)
{
	return value_of(ramdisk_at(&fixture_of(test)->master, chunk << THR_BLOCK_SHIFT));
}

u8 *last_slot(struct kunit *test, unsigned int region)
{
	const struct thr_segment *open = &pool_of(test)->regions[region].open;
	struct thr_disk *disk;
	u64 sector;

	thr_segment_place(pool_of(test), open, open->slots - 1, &disk, &sector);
	return ramdisk_at(disk, sector);
}

u32 next_random(u64 *seed)
{
	__le64 counter = cpu_to_le64(++*seed);

	return xxh64(&counter, sizeof(counter), 0);
}

MODULE_DESCRIPTION("KUnit tests of dm-thresher's core");
MODULE_LICENSE("GPL");
