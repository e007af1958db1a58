// SPDX-License-Identifier: GPL-2.0-only
/*
 * Whatever mounts or checks a file system writes its superblock, so those make
 * the witnesses. Each write to one costs a commit, and so only blocks are chosen
 * that are seldom written otherwise. They are found by what is on the volume,
 * and through the devices above it, which alone show the inside of LUKS.
 */

#include <json-c/json.h>

#include "lvm.h"
#include "partition.h"
#include "stack.h"
#include "watch.h"

#define KIB		1024ULL
#define MIB		(KIB * KIB)
#define BLOCK		(4 * KIB)
#define MAX_WITNESSES	38
#define MAX_DEPTH	8
#define MAX_AREAS	256

enum { EXT_SUPER = 1024, EXT_MAGIC = EXT_SUPER + 56 };
enum { BTRFS_SUPER = 65536, BTRFS_MIRROR = 67108864, BTRFS_MAGIC = 64, BTRFS_DEVICE_SIZE = 209 };
enum { LUKS_VERSION = 6, LUKS2_HEADER_SIZE = 8, LUKS1_PAYLOAD = 104 };
enum { MD_VERSION = 4, MD_LEVEL = 72, MD_DATA = 128, MD_DATA_SIZE = 136, MD_USED = 144 };

/* If there are too many, the last go first. */
enum worth { FILE_SYSTEM, ENCRYPTED, CONTAINER, UNKNOWN, WORTHS };

/* Offsets in the volume, in bytes. */
struct blocks {
	u64 *at;
	size_t count;
};

struct survey {
	struct blocks found[WORTHS];
	struct blocks before;	/* what the kernel has */
	unsigned int areas;
	struct blocks opened;	/* where the data of each open dm-crypt device starts */
};

static bool has(const struct blocks *blocks, u64 offset)
{
	size_t i;

	for (i = 0; i < blocks->count; i++)
		if (blocks->at[i] == offset)
			return true;
	return false;
}

static void add(struct blocks *blocks, u64 offset)
{
	if (has(blocks, offset))
		return;
	blocks->at = grow(blocks->at, blocks->count, sizeof(offset));
	blocks->at[blocks->count++] = offset;
}

/* Turns *@offset into the volume's. */
static bool locate(const struct area *area, u64 *offset)
{
	for (; area->parent; area = area->parent)
		if (!area_descend(area, offset))
			return false;
	return *offset < area->size;
}

static void note(struct survey *survey, enum worth worth, const struct area *area, u64 offset)
{
	if (locate(area, &offset))
		add(&survey->found[worth], offset - offset % BLOCK);
}

static void explore(struct survey *survey, const struct area *area, bool guess);

static void explore_part(struct survey *survey, const struct area *area, u64 start, u64 length)
{
	struct area part = { area };

	area_add(&part, 0, length, start);
	explore(survey, &part, true);
	area_close(&part);
}

static bool find_file_system(struct survey *survey, const struct area *area, const u8 *head)
{
	u8 super[SECTOR_BYTES];

	if (!memcmp(head, "XFSB", 4)) {
		note(survey, FILE_SYSTEM, area, 0);
	} else if (area_read(area, super, BTRFS_SUPER, sizeof(super)) &&
		   !memcmp(super + BTRFS_MAGIC, "_BHRfS_M", 8)) {
		/* Every fsync writes the first one. */
		bool mirrored = little_endian(super + BTRFS_DEVICE_SIZE, 8) > BTRFS_MIRROR + BLOCK;

		note(survey, FILE_SYSTEM, area, mirrored ? BTRFS_MIRROR : BTRFS_SUPER);
	} else if (little_endian(head + EXT_MAGIC, 2) == 0xef53) {
		note(survey, FILE_SYSTEM, area, EXT_SUPER);
	} else {
		return false;
	}
	return true;
}

/* Returns where the encrypted data starts, or 0. */
static u64 luks2_payload(const struct area *area, const u8 *head)
{
	u64 size = min(big_endian(head + LUKS2_HEADER_SIZE, 8), 4 * MIB), payload = 0;
	json_object *header, *offset;
	char *text = zalloc(size + 1);

	if (size > BLOCK && area_read(area, text, BLOCK, size - BLOCK)) {
		header = json_tokener_parse(text);
		if (header && !json_pointer_get(header, "/segments/0/offset", &offset))
			parse_number(json_object_get_string(offset) ?: "", &payload);
		json_object_put(header);
	}
	free(text);
	return payload;
}

static bool lies_in(const struct area *area, u64 offset)
{
	size_t i;

	for (i = 0; i < area->count; i++) {
		u64 start = area->pieces[i].start;

		if (locate(area, &start) && offset >= start &&
		    offset - start < area->pieces[i].length)
			return true;
	}
	return !area->parent;
}

static bool find_luks(struct survey *survey, const struct area *area, const u8 *head)
{
	u64 payload, start;
	size_t i;

	if (memcmp(head, "LUKS\xba\xbe", 6) != 0)
		return false;
	payload = big_endian(head + LUKS_VERSION, 2) == 2 ? luks2_payload(area, head) :
		  big_endian(head + LUKS1_PAYLOAD, 4) * SECTOR_BYTES;
	start = payload;
	if (!payload || !locate(area, &start) || has(&survey->opened, start))
		return true;

	/* What was seen while it was open stays. */
	for (i = 0; i < survey->before.count; i++)
		if (lies_in(area, survey->before.at[i]))
			add(&survey->found[FILE_SYSTEM], survey->before.at[i]);
	note(survey, ENCRYPTED, area, payload);
	note(survey, ENCRYPTED, area, payload + BTRFS_MIRROR);
	return true;
}

static bool find_lvm(struct survey *survey, const struct area *area)
{
	struct physical_volume pv;
	size_t i;

	if (!lvm_read(area, &pv))
		return false;
	note(survey, CONTAINER, area, pv.header);
	/* The hidden ones hold such as a thin pool's metadata, which is written all the time. */
	for (i = 0; i < pv.count; i++)
		explore(survey, &pv.volumes[i].area, pv.volumes[i].visible);
	lvm_free(&pv);
	return true;
}

static bool find_md_at(struct survey *survey, const struct area *area, u64 offset)
{
	u8 super[MD_USED];

	if (!area_read(area, super, offset, sizeof(super)) || little_endian(super, 4) != 0xa92b4efc)
		return false;
	note(survey, CONTAINER, area, offset);
	/* Only a mirror has its content in one piece. One at the very start has been seen. */
	if (little_endian(super + MD_VERSION, 4) == 1 && little_endian(super + MD_LEVEL, 4) == 1 &&
	    little_endian(super + MD_DATA, 8))
		explore_part(survey, area, little_endian(super + MD_DATA, 8) * SECTOR_BYTES,
			     little_endian(super + MD_DATA_SIZE, 8) * SECTOR_BYTES);
	return true;
}

/* Its versions 1.2, 1.1, 1.0 and 0.90. */
static bool find_md(struct survey *survey, const struct area *area)
{
	return find_md_at(survey, area, BLOCK) || find_md_at(survey, area, 0) ||
	       find_md_at(survey, area, (area->size - 2 * BLOCK) & ~(BLOCK - 1)) ||
	       find_md_at(survey, area, (area->size - 64 * KIB) & ~(64 * KIB - 1));
}

static bool find_partitions(struct survey *survey, const struct area *area)
{
	struct partitions partitions;
	size_t i;

	partitions_read(area, &partitions);
	for (i = 0; i < partitions.count; i++)
		if (partitions.at[i].start)
			explore_part(survey, area, partitions.at[i].start, partitions.at[i].length);
	free(partitions.at);
	return partitions.count;
}

static unsigned int depth_of(const struct area *area)
{
	return area->parent ? depth_of(area->parent) + 1 : 0;
}

/* With @guess, the start of one whose content is not known is taken for a superblock. */
static void explore(struct survey *survey, const struct area *area, bool guess)
{
	u8 head[2 * KIB];
	bool known;

	if (depth_of(area) > MAX_DEPTH || ++survey->areas > MAX_AREAS ||
	    !area_read(area, head, 0, sizeof(head)))
		return;
	known = find_luks(survey, area, head) || find_lvm(survey, area);
	if (!known) {
		/* A partition table may have been written over a file system's first sector. */
		known = find_partitions(survey, area);
		known = find_file_system(survey, area, head) || known || find_md(survey, area);
	}
	if (!known && guess)
		note(survey, UNKNOWN, area, 0);
}

struct upper {
	struct area area;
	bool decrypts;
};

static void add_segment(const struct segment *segment, void *context)
{
	struct upper *upper = context;

	if (segment->dev != upper->area.parent->dev)
		return;
	upper->decrypts |= segment->encrypted;
	area_add(&upper->area, segment->start * SECTOR_BYTES, segment->sectors * SECTOR_BYTES,
		 segment->offset * SECTOR_BYTES);
}

/* The uppermost first, so that a LUKS header is met after the device that opens it. */
static void climb(struct survey *survey, const struct area *area)
{
	dev_t *holders = device_holders(area->dev), *holder;

	for (holder = holders; *holder && depth_of(area) < MAX_DEPTH; holder++) {
		struct upper upper = { { area } };
		char name[MAPPER_NAME_SIZE];
		u64 start = 0;

		if (device_attribute(*holder, "dm/name", name, sizeof(name)) &&
		    !device_is_suspended(*holder) && !mapper_segments(name, add_segment, &upper) &&
		    upper.area.count && area_open(&upper.area, *holder)) {
			if (upper.decrypts && locate(&upper.area, &start))
				add(&survey->opened, start);
			climb(survey, &upper.area);
			explore(survey, &upper.area, upper.decrypts);
		}
		area_close(&upper.area);
	}
	free(holders);
}

static bool ask_kernel(const struct volume *volume, struct blocks *blocks)
{
	char *reply, *word;
	u64 sector;

	if (!has_witnesses(volume) || mapper_message(&volume->state, &reply, "watched"))
		return false;
	for (word = strtok(reply, "\n "); word; word = strtok(NULL, "\n "))
		if (parse_number(word, &sector))
			add(blocks, sector * SECTOR_BYTES);
	free(reply);
	return true;
}

/* The kernel has the first block and the one at 1 MiB anyway, and takes only whole ones. */
static void choose(const struct survey *survey, u64 size, struct blocks *chosen)
{
	const struct blocks *found;
	size_t i;

	for (found = survey->found; found < survey->found + WORTHS; found++)
		for (i = 0; i < found->count && chosen->count < MAX_WITNESSES; i++)
			if (found->at[i] && found->at[i] != MIB && found->at[i] + BLOCK <= size)
				add(chosen, found->at[i]);
}

/* The message holds up the volume's writes for a moment, so only a change is sent. */
static void tell_kernel(const struct volume *volume, const struct blocks *chosen,
			const struct blocks *before)
{
	char text[MAX_WITNESSES * TEXT_SIZE] = "", *end = text;
	bool same = chosen->count == before->count;
	size_t i;

	for (i = 0; i < chosen->count; i++) {
		same = same && has(before, chosen->at[i]);
		end += sprintf(end, " %llu", chosen->at[i] / SECTOR_BYTES);
	}
	if (!same)
		mapper_message(&volume->state, NULL, "watch%s", text);
}

static bool is_suspended(dev_t dev, const void *unused)
{
	return device_is_suspended(dev);
}

void watch_update(const struct volume *volume)
{
	struct blocks chosen = {};
	struct survey survey = {};
	struct area whole = {};
	unsigned int worth;

	/* A read would wait, beyond the reach of a signal. */
	if (device_find_below(volume->state.dev, is_suspended, NULL) ||
	    !status_is(volume, "state", "ok"))
		return;
	if (ask_kernel(volume, &survey.before) && area_open(&whole, volume->state.dev)) {
		climb(&survey, &whole);
		explore(&survey, &whole, false);
		choose(&survey, whole.size, &chosen);
		tell_kernel(volume, &chosen, &survey.before);
	}
	area_close(&whole);
	for (worth = 0; worth < WORTHS; worth++)
		free(survey.found[worth].at);
	free(survey.before.at);
	free(survey.opened.at);
	free(chosen.at);
}
