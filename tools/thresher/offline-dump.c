// SPDX-License-Identifier: GPL-2.0-only
/*
 * thresher dump. A pool may have hundreds of millions of entries, so each element
 * of a list is printed as it is read, on a line of its own.
 */

#include "commands.h"
#include "offline-devices.h"
#include "offline-report.h"
#include "table.h"
#include "text.h"

static const char *const counter_names[THR_COUNTERS] = {
	[THR_LAST_SNAPSHOT] = "last_snapshot",		[THR_LAST_SEGMENT] = "last_segment",
	[THR_LAST_RUN] = "last_run",			[THR_LAST_OVERLAY] = "last_overlay",
	[THR_LAST_SPAN] = "last_span",			[THR_SNAPSHOTS] = "snapshots",
	[THR_TREE_BLOCKS] = "tree_blocks",		[THR_RUN_BLOCKS] = "run_blocks",
	[THR_RUN_ENTRIES] = "run_entries",		[THR_CAPTURED] = "captured_chunks",
	[THR_REPACKED] = "repacked_sectors",		[THR_EVICTED] = "evicted",
	[THR_DAMAGED] = "damaged",			[THR_LAST_CHECKPOINT] = "last_checkpoint",
	[THR_LAZY_RUN] = "lazy_run",			[THR_PACK_CURSOR] = "pack_cursor",
	[THR_PACKED_SLOTS] = "packed_slots",		[THR_PACKED_BYTES] = "packed_bytes",
	[THR_SCRUB_BEGUN] = "scrub_begun",		[THR_SCRUB_ENDED] = "scrub_ended",
	[THR_SCRUB_COMPLETE] = "scrub_complete",	[THR_ABANDONED] = "abandoned",
	[THR_OUTAGES] = "outages",			[THR_HOLES] = "holes",
};

struct dump {
	struct thr_offline *offline;
	struct thr_pool *pool;
	u64 elements;		/* of the list so far */
	bool complete;
};

static json_object *new_object(void)
{
	return need(json_object_new_object());
}

static void print_object(json_object *object)
{
	fputs(json_object_to_json_string_ext(object, JSON_C_TO_STRING_SPACED |
					     JSON_C_TO_STRING_NOSLASHESCAPE), stdout);
	json_object_put(object);
}

static void print_element(struct dump *dump, json_object *object)
{
	fputs(dump->elements++ ? ",\n    " : "\n    ", stdout);
	print_object(object);
}

/* JSON is UTF-8, and a path need not be. */
static void put_path(json_object *object, const char *path)
{
	char *text = need(strdup(path)), *c;

	for (c = text; *c; c++)
		*c = isascii(*c) ? *c : '?';
	put_text(object, "path", text);
	free(text);
}

static void put_address(json_object *object, u64 address)
{
	put_number(object, "device", thr_address_device(address));
	put_number(object, "offset", thr_address_block(address) * THR_BLOCK_SIZE);
}

static json_object *describe_features(struct thr_pool *pool)
{
	json_object *object = new_object();

	put_bool(object, "witnesses", pool->features & BIT(THR_FEATURE_WITNESSES));
	put_bool(object, "seals", pool->features & BIT(THR_FEATURE_SEALS));
	put_bool(object, "losses", pool->features & BIT(THR_FEATURE_LOSSES));
	return object;
}

static json_object *describe_seals(struct thr_pool *pool)
{
	const struct thr_seals *seals = &pool->seals;
	json_object *object = new_object();

	put_number(object, "table", seals->base ? seals->table : 0);
	put_number(object, "base", seals->base);
	put_number(object, "target", seals->target);
	put_number(object, "cursor", seals->cursor);
	put_number(object, "frontier", seals->frontier);
	put_number(object, "unsealed_chunks", thr_offline_unsealed(pool));
	put_number(object, "lost_captures", seals->lost);
	put_number(object, "doubted", seals->doubted);
	put_bool(object, "keeping_master", seals->keeping);
	return object;
}

static json_object *describe_pool(struct dump *dump)
{
	const struct thr_disk_super *super = &dump->offline->survey.super.super;
	json_object *object = new_object(), *root = super->root.address ? new_object() : NULL;
	struct thr_pool *pool = dump->pool;

	put_text(object, "uuid", UUID_TEXT(pool->uuid));
	put_number(object, "version", le32_to_cpu(super->version));
	put_number(object, "generation", le64_to_cpu(super->header.generation));
	put_bool(object, "clean", le32_to_cpu(super->flags) & THR_SUPER_CLEAN);
	put_bool(object, "master_complete", thr_master_is_complete(pool));
	put_number(object, "chunk_bytes", thr_chunk_size(pool));
	put_number(object, "volume_bytes", pool->sectors * SECTOR_BYTES);
	put_number(object, "used_bytes", thr_space_used(pool) * SECTOR_BYTES);
	put_number(object, "total_bytes", thr_space_total(pool) * SECTOR_BYTES);
	put_number(object, "redirects", pool->row.count);
	put_number(object, "index_entries", thr_index_entries(pool));
	if (root)
		put_address(root, le64_to_cpu(super->root.address));
	json_object_object_add(object, "root", root);
	return object;
}

static json_object *describe_settings(struct dump *dump)
{
	json_object *object = new_object();
	char text[THR_SETTING_SIZE];
	unsigned int i;
	u64 number;

	for (i = 0; i < THR_SETTINGS; i++) {
		thr_setting_show(dump->pool, i, text);
		if (i != THR_SET_COLD_RANKS && parse_number(text, &number))
			put_number(object, thr_setting_name(i), number);
		else
			put_text(object, thr_setting_name(i), text);
	}
	return object;
}

static json_object *describe_counters(struct dump *dump)
{
	json_object *object = new_object();
	unsigned int i;

	for (i = 0; i < THR_COUNTERS; i++)
		if (counter_names[i])
			put_number(object, counter_names[i], dump->pool->counters[i]);
	return object;
}

static int list_devices(struct dump *dump)
{
	struct thr_pool *pool = dump->pool;
	unsigned int i;

	for (i = 0; i < pool->space.end; i++) {
		const struct thr_device *device = &pool->space.devices[i];
		json_object *object;

		if (!device->serial)
			continue;
		object = new_object();
		put_number(object, "index", i);
		put_path(object, device->disk ? thr_disk_name(device->disk) : "");
		put_bool(object, "home", i == pool->journal.home);
		put_bool(object, "cold", device->flags & THR_DEVICE_COLD);
		put_number(object, "bytes", device->blocks * THR_BLOCK_SIZE);
		put_number(object, "fixed_bytes", device->first * THR_BLOCK_SIZE);
		put_number(object, "used_bytes", device->used_blocks * THR_BLOCK_SIZE);
		print_element(dump, object);
	}
	return 0;
}

static int list_regions(struct dump *dump)
{
	unsigned int i;

	for (i = 0; i < THR_REGIONS; i++) {
		json_object *object = new_object();

		put_number(object, "region", i);
		put_text(object, "holds", i == THR_REGION_REDIRECT ? "redirects" :
					  i == THR_REGION_OVERLAY ? "overlays" : "captures");
		put_number(object, "live_slots", dump->pool->regions[i].live);
		put_number(object, "bytes", thr_region_sectors(dump->pool, i) * SECTOR_BYTES);
		print_element(dump, object);
	}
	return 0;
}

static int list_snapshots(struct dump *dump)
{
	struct thr_snapshot snapshot = {};
	int r;

	while (!(r = thr_snapshot_next(dump->pool, snapshot.id + 1, &snapshot))) {
		json_object *object = new_object();

		put_number(object, "id", snapshot.id);
		put_text(object, "name", snapshot.name);
		put_number(object, "rank", snapshot.rank);
		put_time(object, snapshot.time);
		put_number(object, "bytes", snapshot.sectors * SECTOR_BYTES);
		put_bool(object, "held", snapshot.flags & THR_SNAPSHOT_HELD);
		put_bool(object, "yields", snapshot.flags & THR_SNAPSHOT_YIELDS);
		put_bool(object, "hidden", snapshot.flags & THR_SNAPSHOT_HIDDEN);
		put_bool(object, "checkpoint", snapshot.placement);
		put_bool(object, "damaged", thr_snapshot_is_damaged(dump->pool, &snapshot));
		put_number(object, "overlay", snapshot.overlay);
		print_element(dump, object);
	}
	return r;
}

static int list_restores(struct dump *dump)
{
	unsigned int i;

	for (i = 0; i < dump->pool->row.nr_restores; i++) {
		const struct thr_restore *restore = &dump->pool->row.restores[i];
		json_object *object = new_object();

		put_number(object, "source", restore->source);
		put_number(object, "span", restore->span);
		put_number(object, "next_chunk", restore->cursor);
		put_number(object, "chunks_left", restore->chunks);
		print_element(dump, object);
	}
	return 0;
}

static int list_witnesses(struct dump *dump)
{
	static const char *const origins[] = {
		[THR_ORIGIN_LEARNED] = "learned", [THR_ORIGIN_GIVEN] = "given",
		[THR_ORIGIN_FIXED] = "fixed",
	};
	const struct thr_witnesses *all = &dump->pool->witnesses;
	const struct thr_witness *witness;

	for (witness = all->list; witness < all->list + all->count; witness++) {
		json_object *object = new_object();

		put_number(object, "offset", witness->block * THR_BLOCK_SIZE);
		put_text(object, "origin", origins[witness->origin]);
		put_bool(object, "armed", witness->sum);
		put_bool(object, "being_written",
			 all->write.op.type && thr_op_arg(&all->write.op, 0) == witness->block);
		print_element(dump, object);
	}
	return 0;
}

static int list_doubts(struct dump *dump)
{
	struct thr_doubt doubt = {};
	int r;

	while (!(r = thr_doubt_next(dump->pool, doubt.last + 1, &doubt))) {
		json_object *object = new_object();

		put_number(object, "last_snapshot", doubt.last);
		put_number(object, "table", doubt.table);
		put_number(object, "last_segment", doubt.last_segment);
		print_element(dump, object);
	}
	return r;
}

static int list_holes(struct dump *dump)
{
	u64 chunk;
	int r;

	for (chunk = 0; !(r = thr_hole_next(dump->pool, &chunk)); chunk++) {
		json_object *object = new_object();

		put_number(object, "chunk", chunk);
		print_element(dump, object);
	}
	return r;
}

static int list_runs(struct dump *dump)
{
	enum thr_key_type type;
	struct thr_run run;
	int r = -ENOENT;

	for (type = THR_KEY_OPEN; r == -ENOENT && type <= THR_KEY_CLOSED; type++) {
		struct thr_key key = thr_key(type, 0, 0, 0);

		for (; !(r = thr_run_next(dump->pool, &key, true, &run)); key.major++) {
			json_object *object = new_object();

			put_number(object, "id", run.id);
			put_number(object, "level", thr_key_first(key));
			put_bool(object, "closed", type == THR_KEY_CLOSED);
			put_number(object, "entries", run.entries);
			put_number(object, "first_span", run.first_span);
			put_number(object, "last_span", run.last_span);
			print_element(dump, object);
		}
	}
	return r;
}

static int print_segment(struct dump *dump, const struct thr_segment *segment)
{
	json_object *object = new_object();

	put_number(object, "id", segment->id);
	put_number(object, "region", thr_segment_region(segment->id));
	put_address(object, segment->start);
	put_number(object, "bytes", (u64)segment->blocks * THR_BLOCK_SIZE);
	put_number(object, "slots", segment->slots);
	put_number(object, "live_slots", thr_mask_weight(&segment->live));
	put_bool(object, "open", thr_segment_is_open(dump->pool, segment->id));
	put_bool(object, "packed", segment->packed);
	put_number(object, "base", segment->base);
	put_number(object, "first_span", segment->first_span);
	put_number(object, "last_span", segment->last_span);
	print_element(dump, object);
	return 0;
}

static void print_entry(struct dump *dump, const struct thr_segment *segment,
			const struct thr_entry *entry)
{
	unsigned int slot = thr_location_slot(entry->location);
	int lost = thr_lost_has(dump->pool, entry->location);
	json_object *object = new_object();
	struct thr_disk *disk;
	char csum[TEXT_SIZE];
	u64 sector;

	put_number(object, "segment", segment->id);
	put_number(object, "slot", slot);
	put_number(object, "chunk", entry->chunk);
	put_number(object,
		   thr_segment_region(segment->id) == THR_REGION_OVERLAY ? "overlay" : "span",
		   entry->span);
	/* As text: most readers of JSON would round it. */
	snprintf(csum, sizeof(csum), "%016llx", entry->csum);
	put_text(object, "checksum", csum);
	put_bool(object, "lost", lost > 0 || entry->csum == THR_CSUM_LOST);
	dump->complete &= lost >= 0;
	if (!segment->packed && test_bit(slot, segment->stored.bits)) {
		thr_segment_place(dump->pool, segment, slot, &disk, &sector);
		put_number(object, "device", thr_address_device(segment->start));
		put_number(object, "offset", sector * SECTOR_BYTES);
	}
	print_element(dump, object);
}

static int print_entries(struct dump *dump, const struct thr_segment *segment)
{
	struct thr_part part;
	unsigned int index, i;
	int r = 0;

	for (index = 0; !r && index < thr_segment_parts(segment); index++) {
		r = thr_segment_list(dump->pool, segment, index, &part);
		for (i = 0; !r && i < part.count; i++)
			print_entry(dump, segment, &part.entries[i]);
	}
	return r;
}

static int tour(struct dump *dump, int (*print)(struct dump *, const struct thr_segment *))
{
	struct thr_segment segment;
	struct thr_key key = {};
	int r;

	while ((r = thr_segment_tour(dump->pool, &key, &segment)) != -ENOENT)
		if (r || print(dump, &segment))
			dump->complete = false;
	return 0;
}

static int list_segments(struct dump *dump)
{
	return tour(dump, print_segment);
}

static int list_entries(struct dump *dump)
{
	return tour(dump, print_entries);
}

static void print_part(const char *name, json_object *object)
{
	printf("  \"%s\": ", name);
	print_object(object);
	puts(",");
}

static void print_list(struct dump *dump, const char *name, int (*list)(struct dump *dump))
{
	int r;

	printf("  \"%s\": [", name);
	dump->elements = 0;
	r = list(dump);
	dump->complete &= !r || r == -ENOENT;
	puts(dump->elements ? "\n  ]," : "],");
}

static int dump_pool(struct thr_offline *offline, const struct args *args)
{
	struct dump dump = { offline, offline->pool, .complete = true };

	mutex_lock(&dump.pool->lock);
	puts("{");
	print_part("pool", describe_pool(&dump));
	print_part("settings", describe_settings(&dump));
	print_part("counters", describe_counters(&dump));
	print_part("features", describe_features(dump.pool));
	print_part("seals", describe_seals(dump.pool));
	print_list(&dump, "witnesses", list_witnesses);
	print_list(&dump, "doubts", list_doubts);
	print_list(&dump, "holes", list_holes);
	print_list(&dump, "devices", list_devices);
	print_list(&dump, "regions", list_regions);
	print_list(&dump, "snapshots", list_snapshots);
	print_list(&dump, "restores", list_restores);
	print_list(&dump, "runs", list_runs);
	if (arg(args, "segments"))
		print_list(&dump, "segments", list_segments);
	if (arg(args, "entries"))
		print_list(&dump, "entries", list_entries);
	printf("  \"complete\": %s\n}\n", dump.complete ? "true" : "false");
	mutex_unlock(&dump.pool->lock);
	return dump.complete ? 0 : -EILSEQ;
}

static int run_dump(const struct args *args)
{
	struct offline_devices devices;
	struct thr_offline offline;
	int r = offline_claim(&devices, args, THR_FILE_READ_ONLY);

	if (!r) {
		r = thr_offline_open(&offline, &devices.disks) ?: dump_pool(&offline, args);
		r = r ? offline_fail(r) : 0;
		thr_offline_close(&offline);
	}
	offline_release(&devices);
	return r;
}

const struct command dump_command = {
	"dump", "POOL...", "print the metadata of a pool that is not in use, as JSON",
	"It shows the pool as its next activation would find it. Nothing is written.",
	1, MANY,
	FLAGS({ "segments", 0, NULL, "also list the segments" },
	      { "entries", 0, NULL, "also list each live chunk" }),
	run_dump,
};
