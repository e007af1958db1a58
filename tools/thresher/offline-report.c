// SPDX-License-Identifier: GPL-2.0-only
/* How the offline commands tell of damage: the core's log, and what the damage touches. */

#include "offline-report.h"
#include "progress.h"
#include "text.h"

#define KEPT_LINES	50
#define LISTED		20

static struct {
	char *lines[KEPT_LINES];
	u64 count;
	char last[512];
} held;

static void hold_line(const char *name, const char *line)
{
	if (held.count < KEPT_LINES)
		held.lines[held.count] = need(strdup(line));
	held.count++;
	copy_text(held.last, line, sizeof(held.last));
}

void offline_hold_log(void)
{
	shim.log = hold_line;
}

void offline_drop_log(void)
{
	for (held.count = min_t(u64, held.count, KEPT_LINES); held.count;)
		free(held.lines[--held.count]);
}

void offline_print_log(void)
{
	unsigned int i;

	for (i = 0; i < min_t(u64, held.count, KEPT_LINES); i++)
		complain("", "%s", held.lines[i]);
	if (held.count > KEPT_LINES)
		print_advice("And %llu more.", held.count - KEPT_LINES);
	offline_drop_log();
}

void offline_print_cause(int error)
{
	complain("", "%s", held.count ? held.last : strerror(-error));
	offline_drop_log();
}

int offline_fail(int error)
{
	if (!held.count)
		complain("", "%s", strerror(-error));
	offline_print_log();
	switch (error) {
	case -EILSEQ:
	case -EIO:
		return advise(STATUS_DAMAGED,
			      "'thresher repair --dry-run' says what can be saved.");
	case -ENODEV:
		return advise(STATUS_MISSING,
			      "Name all of the pool's devices. If one is gone, see 'thresher repair --help'.");
	case -EOPNOTSUPP:
		return advise(STATUS_FAILED, "This pool needs a newer release of thresher.");
	default:
		return status_of_errno(-error);
	}
}

void offline_list_snapshots(struct thr_pool *pool, const char *start, const u64 *ids, size_t count,
			    const char *end)
{
	struct thr_snapshot snapshot;
	size_t i;

	if (!count)
		return;
	fputs(start, stdout);
	mutex_lock(&pool->lock);
	for (i = 0; i < count; i++) {
		printf("%s %llu", i ? "," : "", ids[i]);
		if (!thr_snapshot_get(pool, ids[i], &snapshot) && *snapshot.name)
			printf(" (%s)", snapshot.name);
	}
	mutex_unlock(&pool->lock);
	puts(end);
}

void offline_print_victims(struct thr_pool *pool, const struct thr_victims *victims)
{
	const u64 *chunks = victims->chunks.at;
	size_t count = victims->chunks.count, i, end, listed;

	progress_erase();
	if (victims->broken)
		printf("Chunks that changed in the master, or may have and lack a seal: %llu.\n",
		       victims->broken);
	offline_list_snapshots(pool, "Snapshots with chunks that give an I/O error:",
			       victims->snapshots.at, victims->snapshots.count, ".");
	if (!count)
		return;
	printf("Sectors of the volume that give an I/O error until they are overwritten:");
	for (i = 0, listed = 0; i < count && listed < LISTED; i = end, listed++) {
		for (end = i + 1; end < count && chunks[end] == chunks[end - 1] + 1;)
			end++;
		printf("%s %llu+%llu", i ? "," : "", thr_chunks_to_sectors(pool, chunks[i]),
		       thr_chunks_to_sectors(pool, end - i));
	}
	if (i < count)
		printf(", and %zu more chunks", count - i);
	puts(".");
}

void offline_print_master(const struct thr_offline *offline)
{
	struct thr_pool *pool = offline->pool;

	progress_erase();
	if (offline->master_differs)
		warn("%s is the wrong master or has changed; only its sealed chunks count",
		     thr_disk_name(pool->config.master));
	else if (pool->seals.keeping)
		warn("the master has changed, and the next activation goes on keeping it as it is");
}

int offline_refuse_master(void)
{
	return advise(fail(STATUS_REFUSED, "an activation would refuse this master"),
		      "'thresher export --salvage' saves what the pool has or vouches for. If it is the right disk, keep_master activates it as it is, and costs the snapshots only their changed and unsealed chunks.");
}

void offline_progress(u64 sectors, u64 total)
{
	progress_show("Reading", sectors * SECTOR_BYTES, total * SECTOR_BYTES);
}
