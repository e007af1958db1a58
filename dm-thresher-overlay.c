// SPDX-License-Identifier: GPL-2.0-only
/*
 * An overlay maps the chunks written to a shadow to slots of their own region.
 * It has an id apart from its snapshot's, so dropping it is one operation, and
 * its records are freed at leisure.
 */

#include "overlay.h"
#include "pool.h"

#define COUNT_STEP 1024

static struct thr_key overlay_key(u64 overlay, u64 chunk)
{
	return thr_key(THR_KEY_OVERLAY, overlay, chunk, 0);
}

static int decode(struct thr_pool *pool, const struct thr_disk_overlay *disk,
		  struct thr_source *source)
{
	*source = (struct thr_source){ le64_to_cpu(disk->location), le64_to_cpu(disk->csum) };
	if (thr_segment_region(thr_location_segment(source->location)) != THR_REGION_OVERLAY)
		return thr_damage(pool, "an overlay points outside its region");
	return 0;
}

int thr_overlay_get(struct thr_pool *pool, u64 overlay, u64 chunk, struct thr_source *source)
{
	struct thr_disk_overlay disk;

	return thr_tree_get(pool, overlay_key(overlay, chunk), &disk, sizeof(disk)) ?:
	       decode(pool, &disk, source);
}

int thr_overlay_add(struct thr_pool *pool, const struct thr_entry *entry)
{
	struct thr_disk_overlay disk = { cpu_to_le64(entry->location), cpu_to_le64(entry->csum) };
	struct thr_source old;
	int r;

	r = thr_overlay_get(pool, entry->span, entry->chunk, &old) ?:
	    thr_slot_kill(pool, old.location);
	if (r && r != -ENOENT)
		return r;
	return thr_tree_put(pool, overlay_key(entry->span, entry->chunk), &disk, sizeof(disk));
}

int thr_overlay_shred(struct thr_pool *pool, u64 overlay)
{
	struct thr_key key = overlay_key(overlay, 0);
	struct thr_disk_overlay disk;
	struct thr_source source;

	return thr_tree_next(pool, &key, &disk, sizeof(disk)) ?: decode(pool, &disk, &source) ?:
	       thr_slot_kill(pool, source.location) ?: thr_tree_delete(pool, key);
}

int thr_overlay_count(struct thr_pool *pool, u64 overlay, u64 *chunk, u64 *count)
{
	struct thr_disk_overlay disk;
	unsigned int i;

	for (i = 0; i < COUNT_STEP; i++) {
		struct thr_key key = overlay_key(overlay, *chunk);
		int r = thr_tree_next(pool, &key, &disk, sizeof(disk));

		if (r || key.major >= THR_MAX_SECTORS)
			return r == -ENOENT ? 0 : r;
		*count += le64_to_cpu(disk.csum) != THR_CSUM_ZERO;
		*chunk = key.major + 1;
	}
	return 1;
}
