// SPDX-License-Identifier: GPL-2.0-only
/* Shadows are found by their tables, so those that dmsetup made count too. */

#include <fcntl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "shadow.h"

/* The table is "MAJOR:MINOR ID [1 writable|evictable]". */
static u64 shadow_snapshot(const struct volume *volume, const struct mapping *shadow)
{
	unsigned int high, low;
	u64 id;

	if (sscanf(shadow->line, "%u:%u %llu", &high, &low, &id) != 3 ||
	    makedev(high, low) != volume->state.dev)
		return 0;
	return id;
}

static const char *shadow_purpose(const struct mapping *shadow)
{
	const char *last = strrchr(shadow->name, '@');

	return last && last != strchr(shadow->name, '@') ? last + 1 : NULL;
}

int shadows_find(const struct volume *volume, u64 id, struct shadows *shadows)
{
	size_t all, i;
	int r = mapper_list(SHADOW_TARGET, &shadows->mappings, &all);

	for (i = 0, shadows->count = 0; i < all; i++) {
		u64 its = shadow_snapshot(volume, &shadows->mappings[i]);

		if (its && (!id || its == id))
			shadows->mappings[shadows->count++] = shadows->mappings[i];
	}
	return r ? mapper_fail(r, "cannot list the shadows of %s", volume->name) : 0;
}

bool shadow_describe(struct mapping *shadow, const struct target *target, const char *purpose,
		     bool writable)
{
	const struct snapshot *snapshot = target->snapshot;
	dev_t volume = target->volume->state.dev;
	struct mapping present;
	u64 id;

	*shadow = (struct mapping){
		.target = SHADOW_TARGET, .sectors = snapshot->sectors, .read_only = !writable,
	};
	/* The user's is named as it was asked for, so that a script knows its path. */
	if (purpose)
		snprintf(shadow->name, sizeof(shadow->name), "%s@%s@%s", target->volume->name,
			 snapshot->label, purpose);
	else if (parse_number(target->spec, &id))
		snprintf(shadow->name, sizeof(shadow->name), "%s@%llu", target->volume->name, id);
	else
		snprintf(shadow->name, sizeof(shadow->name), "%s@%s", target->volume->name,
			 snapshot->label);
	snprintf(shadow->line, sizeof(shadow->line), "%u:%u %llu%s", major(volume), minor(volume),
		 snapshot->id, writable ? " 1 writable" : "");

	if (mapper_table(shadow->name, &present))
		return false;
	if (!*present.target && purpose)
		mapper_remove(&present, REMOVE_RETRY);
	if (strcmp(present.target, SHADOW_TARGET) != 0 || strcmp(present.line, shadow->line) != 0)
		return false;
	*shadow = present;
	return true;
}

int shadow_close(const struct volume *volume, const struct mapping *shadow)
{
	int r = mapper_remove(shadow, REMOVE_RETRY);

	if (r == -EBUSY)
		return mapping_busy(shadow);
	if (!r && !strcmp(shadow_purpose(shadow) ?: "", PURPOSE_REPLAY))
		r = mapper_message(&volume->state, NULL, "reset %llu",
				   shadow_snapshot(volume, shadow));
	/* A failed pool takes no reset, and must not keep the volume up. */
	if (r && r != -ENXIO && !status_is(volume, "state", "pool_failed"))
		return mapper_fail(r, "cannot close %s", shadow->name);
	return 0;
}

static int close_some(const struct volume *volume, u64 id, bool tidy)
{
	struct shadows shadows = {};
	size_t i;
	int lock, r = lock_take(LOCK_SHADOWS, volume->name, true, &lock);

	if (r)
		return r;
	r = shadows_find(volume, id, &shadows);
	for (i = 0; !r && !tidy && i < shadows.count; i++)
		r = device_check_unused(shadows.mappings[i].dev);
	for (i = 0; !r && i < shadows.count; i++) {
		const struct mapping *shadow = &shadows.mappings[i];

		if (!tidy || (shadow_purpose(shadow) && !shadow->openers))
			r = shadow_close(volume, shadow);
	}
	free(shadows.mappings);
	close(lock);
	return r;
}

int shadows_close(const struct volume *volume, u64 id)
{
	return close_some(volume, id, false);
}

int shadows_tidy(const struct volume *volume)
{
	return close_some(volume, 0, true);
}

int reader_open(struct reader *reader, struct volume *volume, struct snapshot *snapshot,
		bool evictable)
{
	const struct target target = { volume, snapshot, snapshot->label };
	static unsigned int serial;
	char purpose[TEXT_SIZE];
	int lock, r = lock_take(LOCK_SHADOWS, volume->name, true, &lock);

	if (r)
		return r;
	snprintf(purpose, sizeof(purpose), "%d.%u", getpid(), serial++);
	reader->volume = volume;
	reader->id = snapshot->id;
	if (!shadow_describe(&reader->shadow, &target, purpose, false)) {
		size_t used = strlen(reader->shadow.line);

		if (evictable && has_outages(volume))
			copy_text(reader->shadow.line + used, " 1 evictable",
				  MAPPER_LINE_SIZE - used);
		r = mapper_create(&reader->shadow);
	}
	if (r) {
		r = mapper_fail(r, "cannot open %s@%s", volume->name, snapshot->label);
	} else {
		reader->fd = device_open(reader->shadow.dev, O_RDONLY | O_DIRECT);
		if (reader->fd < 0)
			r = fail_errno("cannot open %s", reader->shadow.name);
		mapper_remove(&reader->shadow, REMOVE_WHEN_CLOSED);
	}
	close(lock);
	return r;
}

int reader_check(const struct reader *reader)
{
	const char *name = reader->shadow.name;
	char *list;
	bool gone;

	if (mapper_message(&reader->volume->state, &list, "list %llu", reader->id))
		return 0;
	gone = field_number(list, "id") != reader->id;
	free(list);
	if (!gone)
		return 0;
	return advise(fail(STATUS_FULL, "%.*s was evicted while it was read, as the pool is full",
			   (int)(strrchr(name, '@') - name), name),
		      "Send a newer snapshot. A held one stays, but then writes to %s may fail.",
		      reader->volume->name);
}

int reader_read(const struct reader *reader, void *buffer, u64 offset, size_t length)
{
	const char *name = reader->shadow.name;
	ssize_t got = pread(reader->fd, buffer, length, (off_t)offset);
	int error = got < 0 ? errno : EIO;

	if (got == (ssize_t)length)
		return 0;
	return reader_check(reader) ?:
	       advise(fail(STATUS_DAMAGED, "cannot read %.*s near byte %llu: %s",
			   (int)(strrchr(name, '@') - name), name, offset, strerror(error)),
		      "The snapshot is damaged, or a device has failed; see 'thresher status' and 'thresher scrub'.");
}

void reader_close(struct reader *reader)
{
	if (reader->fd < 0)
		return;
	/* The kernel's own removal would come a moment after the command has gone on. */
	mapper_message(&reader->shadow, NULL, "@cancel_deferred_remove");
	close(reader->fd);
	reader->fd = -1;
	mapper_remove(&reader->shadow, REMOVE_RETRY);
}
