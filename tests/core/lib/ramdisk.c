// SPDX-License-Identifier: GPL-2.0-only
/*
 * A volatile disk is two images, one over the other, and a log of the writes
 * that separate them. A fork is a third image over the durable one, so it costs
 * only what survives of the log.
 */

#include <stdlib.h>

#include "format.h"
#include "ramdisk.h"
#include "tap.h"

#define BYTES(sectors) ((size_t)(sectors) << THR_SECTOR_SHIFT)

struct logged_write {
	struct list_head list;
	u64 sector;
	unsigned int sectors;
	u8 data[];
};

static void image_init(struct image *image, u64 sectors, const struct image *base)
{
	*image = (struct image){ .base = base };
	image->pages = must_alloc(DIV_ROUND_UP(sectors, THR_BLOCK_SECTORS), sizeof(*image->pages));
}

static void image_empty(struct image *image)
{
	while (image->count) {
		u8 **page = &image->pages[image->owned[--image->count]];

		free(*page);
		*page = NULL;
	}
}

static void image_destroy(struct image *image)
{
	image_empty(image);
	free(image->pages);
	free(image->owned);
}

static const u8 *image_page(const struct image *image, u64 number)
{
	static const u8 zero[THR_BLOCK_SIZE];

	while (image && !image->pages[number])
		image = image->base;
	return image ? image->pages[number] : zero;
}

static void image_adopt(struct image *image, u64 number, u8 *page)
{
	if (!image->pages[number]) {
		if (image->count == image->room) {
			image->room = 2 * image->room + 16;
			image->owned = reallocarray(image->owned, image->room, sizeof(u64));
			expect(image->owned);
		}
		image->owned[image->count++] = number;
	}
	free(image->pages[number]);
	image->pages[number] = page;
}

/* How many of @sectors lie in the page of @sector? */
static unsigned int in_page(u64 sector, unsigned int sectors)
{
	return min_t(unsigned int, sectors, THR_BLOCK_SECTORS - sector % THR_BLOCK_SECTORS);
}

static void image_write(struct image *image, u64 sector, unsigned int sectors, const u8 *data)
{
	while (sectors) {
		unsigned int step = in_page(sector, sectors);
		u64 number = sector / THR_BLOCK_SECTORS;

		if (!image->pages[number]) {
			u8 *page = malloc(THR_BLOCK_SIZE);

			expect(page);
			if (step < THR_BLOCK_SECTORS)
				memcpy(page, image_page(image, number), THR_BLOCK_SIZE);
			image_adopt(image, number, page);
		}
		memcpy(image->pages[number] + BYTES(sector % THR_BLOCK_SECTORS), data, BYTES(step));
		sector += step;
		sectors -= step;
		data += BYTES(step);
	}
}

void ramdisk_peek(const struct ramdisk *disk, u64 sector, unsigned int sectors, void *data)
{
	while (sectors) {
		const u8 *page = image_page(&disk->cached, sector / THR_BLOCK_SECTORS);
		unsigned int step = in_page(sector, sectors);

		memcpy(data, page + BYTES(sector % THR_BLOCK_SECTORS), BYTES(step));
		sector += step;
		sectors -= step;
		data += BYTES(step);
	}
}

static void write_cached(struct ramdisk *disk, u64 sector, unsigned int sectors, const void *data)
{
	struct logged_write *write = malloc(sizeof(*write) + BYTES(sectors));

	expect(write);
	write->sector = sector;
	write->sectors = sectors;
	memcpy(write->data, data, BYTES(sectors));
	list_add_tail(&write->list, &disk->unflushed);
	disk->nr_unflushed++;
	image_write(&disk->cached, sector, sectors, data);
}

static void drop_writes(struct ramdisk *disk, unsigned int count)
{
	for (; count; count--) {
		struct logged_write *write;

		write = list_first_entry(&disk->unflushed, struct logged_write, list);
		list_del(&write->list);
		free(write);
		disk->nr_unflushed--;
	}
}

static struct ramdisk *ramdisk_of(struct thr_backend *backend)
{
	return container_of(backend, struct ramdisk, backend);
}

static int call_hook(struct transfer *transfer)
{
	struct ramdisk *disk = transfer->disk;
	bool failed = disk->hook && disk->hook(disk->context, transfer);

	transfer->done = true;
	return failed ? -EIO : 0;
}

static int ramdisk_read(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	struct transfer transfer = { ramdisk_of(backend), THR_READ, sector, sectors };

	if (call_hook(&transfer))
		return -EIO;
	ramdisk_peek(transfer.disk, sector, sectors, data);
	if (!call_hook(&transfer))
		return 0;
	memset(data, 0xee, BYTES(sectors));
	return -EIO;
}

static int ramdisk_write(struct thr_backend *backend, u64 sector, unsigned int sectors,
			 const void *data)
{
	struct ramdisk *disk = ramdisk_of(backend);
	struct transfer transfer = { disk, THR_WRITE, sector, sectors };
	const struct thr_disk_header *header = data;

	if (call_hook(&transfer))
		return -EIO;
	if (disk->volatile_cache)
		write_cached(disk, sector, sectors, data);
	else if (!disk->metadata_only || le64_to_cpu(header->magic) == THR_MAGIC)
		image_write(&disk->durable, sector, sectors, data);
	return call_hook(&transfer);
}

static int ramdisk_flush(struct thr_backend *backend)
{
	struct ramdisk *disk = ramdisk_of(backend);
	struct image *cached = &disk->cached;

	if (call_hook(&(struct transfer){ disk, THR_FLUSH }))
		return -EIO;
	while (cached->count) {
		u64 number = cached->owned[--cached->count];

		image_adopt(&disk->durable, number, cached->pages[number]);
		cached->pages[number] = NULL;
	}
	drop_writes(disk, disk->nr_unflushed);
	return 0;
}

struct ramdisk *ramdisk_create(const char *name, u64 capacity, unsigned int sector_size)
{
	struct ramdisk *disk = must_alloc(1, sizeof(*disk));

	disk->backend = (struct thr_backend){
		.name = name, .sectors = capacity, .sector_size = sector_size,
		.read = ramdisk_read, .write = ramdisk_write, .flush = ramdisk_flush,
	};
	disk->capacity = capacity;
	image_init(&disk->durable, capacity, NULL);
	image_init(&disk->cached, capacity, &disk->durable);
	INIT_LIST_HEAD(&disk->unflushed);
	return disk;
}

void ramdisk_destroy(struct ramdisk *disk)
{
	drop_writes(disk, disk->nr_unflushed);
	image_destroy(&disk->cached);
	image_destroy(&disk->durable);
	free(disk);
}

static void tear(struct ramdisk *disk, const struct logged_write *write, bool once, u64 *seed)
{
	unsigned int unit = disk->backend.sector_size >> THR_SECTOR_SHIFT, at;
	unsigned int lost = random_below(seed, write->sectors / unit) * unit;

	for (at = 0; at < write->sectors; at += unit)
		if (once ? at != lost : one_in(seed, 2))
			image_write(&disk->durable, write->sector + at, unit,
				    write->data + BYTES(at));
}

/* Gives @to what is left of the unflushed writes of @from. */
static void survive(struct ramdisk *to, const struct ramdisk *from, enum fate fate, u64 *seed)
{
	unsigned int left = from->nr_unflushed, odd = left ? random_below(seed, left) : 0;
	struct logged_write *write;

	list_for_each_entry(write, &from->unflushed, list) {
		left--;
		if (fate == FATE_LOST || (fate == FATE_NEWEST && left) ||
		    (fate == FATE_ONE_LOST && left == odd) ||
		    (fate == FATE_SOME && one_in(seed, 2)))
			continue;
		if (fate == FATE_CACHED)
			write_cached(to, write->sector, write->sectors, write->data);
		else if (fate == FATE_TORN || (fate == FATE_ONE_TORN && left == odd))
			tear(to, write, fate == FATE_ONE_TORN, seed);
		else
			image_write(&to->durable, write->sector, write->sectors, write->data);
	}
}

struct ramdisk *ramdisk_fork(const struct ramdisk *disk, enum fate fate, u64 *seed)
{
	struct ramdisk *fork;

	fork = ramdisk_create(disk->backend.name, disk->capacity, disk->backend.sector_size);
	fork->backend.sectors = disk->backend.sectors;
	fork->volatile_cache = true;
	fork->durable.base = &disk->durable;
	survive(fork, disk, fate, seed);
	return fork;
}

void ramdisk_cut(struct ramdisk *disk, enum fate fate, u64 *seed)
{
	if (fate == FATE_CACHED)
		return;
	survive(disk, disk, fate, seed);
	image_empty(&disk->cached);
	drop_writes(disk, disk->nr_unflushed);
}

void ramdisk_flip(struct ramdisk *disk, u64 bit)
{
	u64 sector = bit / 8 / BYTES(1);
	bool cached = disk->cached.pages[sector / THR_BLOCK_SECTORS];
	u8 data[BYTES(1)];

	ramdisk_peek(disk, sector, 1, data);
	data[bit / 8 % BYTES(1)] ^= BIT(bit % 8);
	image_write(cached ? &disk->cached : &disk->durable, sector, 1, data);
}

const char *fate_name(enum fate fate)
{
	static const char *const names[FATES] = {
		"lost", "kept", "cached", "newest", "one-lost", "some", "torn", "one-torn",
	};

	return names[fate];
}

static int zero_read(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	memset(data, 0, BYTES(sectors));
	return 0;
}

static int stub_read(struct thr_backend *backend, u64 sector, unsigned int sectors, void *data)
{
	unsigned int i;

	memset(data, 0x5a, BYTES(sectors));
	for (i = 0; i < sectors; i++, sector++)
		memcpy(data + BYTES(i), &sector, sizeof(sector));
	return 0;
}

static int stub_write(struct thr_backend *backend, u64 sector, unsigned int sectors,
		      const void *data)
{
	return 0;
}

static int stub_flush(struct thr_backend *backend)
{
	return 0;
}

struct thr_backend stub_master(u64 sectors, bool zero)
{
	return (struct thr_backend){
		.name = "master", .sectors = sectors, .sector_size = BYTES(1),
		.read = zero ? zero_read : stub_read, .write = stub_write, .flush = stub_flush,
	};
}
