// SPDX-License-Identifier: GPL-2.0-only
/* Only the pool knows which chunks are lost: a plain disk cannot hold an error. */

#include "lost.h"

#define MAX_NAMED 8

void lost_find(const struct volume *volume, struct lost *lost)
{
	struct extents extents = {};
	char *reply;

	lost->total = status_number(volume, "lost_sectors") * SECTOR_BYTES;
	lost->count = 0;
	if (!lost->total || mapper_message(&volume->state, &reply, "lost"))
		return;
	extents_parse(&extents, reply);
	for (; lost->count < min(extents.count, ARRAY_SIZE(lost->first)); lost->count++)
		lost->first[lost->count] = extents.extents[lost->count];
	free(extents.extents);
	free(reply);
}

void lost_name(const struct volume *volume, const struct lost *lost)
{
	u64 named = 0;
	size_t i;

	if (!lost->total)
		return;
	warn("%s of %s is lost, and %s has stale data there", SIZE_TEXT(lost->total), volume->name,
	     DEVICE_PATH(volume->layout.master));
	for (i = 0; i < min_t(size_t, lost->count, MAX_NAMED); i++) {
		print_advice("  %llu bytes at byte %llu", lost->first[i].length,
			     lost->first[i].start);
		named += lost->first[i].length;
	}
	if (named && named < lost->total)
		print_advice("  and %s more", SIZE_TEXT(lost->total - named));
}

void lost_advise(const struct volume *volume)
{
	print_advice("The volume gives errors there. To heal it, overwrite whole chunks of %s",
		     SIZE_TEXT(volume->layout.chunk));
	print_advice("through the volume, or restore a snapshot that has them.");
}

void lost_warn(const struct volume *volume)
{
	struct lost lost;

	lost_find(volume, &lost);
	lost_name(volume, &lost);
	if (lost.total)
		lost_advise(volume);
}
