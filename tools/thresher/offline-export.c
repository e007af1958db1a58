// SPDX-License-Identifier: GPL-2.0-only
/*
 * thresher export. The image gets its name only once it is whole and durable. A
 * pool with damaged metadata is read as a repair would leave it.
 *
 * The volume is read as a snapshot taken now would be, so the seals hold for it too.
 */

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "commands.h"
#include "files.h"
#include "offline-devices.h"
#include "offline-repair.h"
#include "offline-report.h"
#include "progress.h"
#include "text.h"

#define SPARSE_SIZE 4096

struct export {
	const struct args *args;
	const struct thr_offline *offline;
	struct thr_pool *pool;
	struct thr_view view;
	u64 sectors;
	bool imperfect;		/* and --salvage allows it */

	const char *path;
	char *temporary;	/* where the file system has no nameless files */
	bool streams;
	int fd;

	u64 bad_start, bad_end;	/* sectors that are yet to be reported */
	u64 bad_sectors;
};

static int open_output(struct export *export)
{
	struct stat status;
	char *folder;

	if (!export->path)
		return fail(STATUS_USAGE, "name the image with --output");
	export->streams = !strcmp(export->path, "-");
	if (export->streams) {
		if (isatty(STDOUT_FILENO))
			return fail(STATUS_USAGE, "an image is not written to a terminal");
		/* What is said of the pool must not end up in the image. */
		export->fd = dup(STDOUT_FILENO);
		return export->fd < 0 || dup2(STDERR_FILENO, STDOUT_FILENO) < 0 ?
		       fail_errno("cannot write the output") : 0;
	}
	if (!lstat(export->path, &status))
		return advise(fail(STATUS_BUSY, "%s exists", export->path),
			      "Remove it first. To fill a device, use '--output - >DEVICE'.");

	folder = folder_of(export->path);
	export->fd = open(folder, O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600);
	free(folder);
	if (export->fd < 0 && (errno == EOPNOTSUPP || errno == EISDIR)) {
		export->temporary = format_text("%s.partial-XXXXXX", export->path);
		export->fd = mkostemp(export->temporary, O_CLOEXEC);
	}
	return export->fd < 0 ? fail_errno("cannot create %s", export->path) : 0;
}

static int name_output(struct export *export)
{
	char link[64];

	if (!export->temporary) {
		snprintf(link, sizeof(link), "/proc/self/fd/%d", export->fd);
		return linkat(AT_FDCWD, link, AT_FDCWD, export->path, AT_SYMLINK_FOLLOW);
	}
	if (!renameat2(AT_FDCWD, export->temporary, AT_FDCWD, export->path, RENAME_NOREPLACE))
		return 0;
	return errno == EINVAL ? rename(export->temporary, export->path) : -1;
}

static int finish_output(struct export *export)
{
	char *folder;
	int r = 0;

	if (export->streams)
		return fsync(export->fd) && errno != EINVAL ?
		       fail_errno("cannot write the output") : 0;
	if (ftruncate(export->fd, (off_t)(export->sectors * SECTOR_BYTES)) || fsync(export->fd) ||
	    name_output(export))
		return fail_errno("cannot write %s", export->path);

	folder = folder_of(export->path);
	/* A folder that may be written but not read cannot be flushed. */
	if (!sync_folder_of(export->path) && errno != EACCES)
		r = fail_errno("cannot flush %s", folder);
	free(folder);
	return r;
}

static int put(struct export *export, const u8 *data, size_t size, u64 offset)
{
	while (size) {
		ssize_t done = export->streams ? write(export->fd, data, size) :
						 pwrite(export->fd, data, size, (off_t)offset);

		if (done < 0 && errno == EINTR)
			continue;
		if (done < 0)
			return fail_errno("cannot write %s",
					  export->streams ? "the output" : export->path);
		data += done;
		offset += done;
		size -= done;
	}
	return 0;
}

static int put_sparse(struct export *export, const u8 *data, size_t size, u64 offset)
{
	size_t start = 0, at;
	int r = 0;

	for (at = 0; !r && !export->streams && at < size; at += SPARSE_SIZE) {
		if (memchr_inv(data + at, 0, min_t(size_t, SPARSE_SIZE, size - at)))
			continue;
		r = put(export, data + start, at - start, offset + start);
		start = min(at + SPARSE_SIZE, size);
	}
	return r ?: put(export, data + start, size - start, offset + start);
}

static void report_bad(struct export *export)
{
	if (export->bad_start < export->bad_end)
		warn("sectors %llu+%llu cannot be read, and are zeroes in the image",
		     export->bad_start, export->bad_end - export->bad_start);
	export->bad_sectors += export->bad_end - export->bad_start;
}

static int give_up(struct export *export, u64 start, unsigned int sectors)
{
	bool differs = export->offline->master_differs;

	/* For the volume, the log would name a snapshot that does not exist. */
	if (export->view.snapshot != THR_VOLUME || !thr_seals_cover(export->pool, THR_MAX_ID))
		offline_print_log();
	complain("", "sectors %llu+%u cannot be read", start, sectors);
	if (differs && export->view.snapshot == THR_VOLUME)
		print_advice("For the volume as it is now, copy the master.");
	return advise(differs ? STATUS_REFUSED : STATUS_DAMAGED,
		      "With --salvage, they and any others like them become zeroes.");
}

static int take_bad(struct export *export, const struct thr_item *item)
{
	u64 start = thr_chunks_to_sectors(export->pool, item->entry.chunk);

	if (!arg(export->args, "salvage"))
		return give_up(export, start, item->to);
	memset(item->data, 0, thr_chunk_size(export->pool));
	if (start != export->bad_end) {
		report_bad(export);
		export->bad_start = start;
	}
	export->bad_end = start + item->to;
	export->imperfect = true;
	return 0;
}

static void *read_master(struct thr_pool *pool, struct thr_batch *batch, u64 sector, u64 end)
{
	thr_batch_reset(batch, (struct thr_view){ THR_VOLUME });
	for (; sector < end; sector += thr_chunk_sectors(pool))
		thr_batch_insert(batch, thr_chunk_of(pool, sector));
	thr_batch_sum_master(pool, batch);
	return batch->buffer;
}

static void *read_batch(struct export *export, u64 sector, unsigned int sectors)
{
	struct thr_pool *pool = export->pool;
	struct thr_view view = export->view;
	void *data;

	/* Somebody has chosen to keep the master, so that is the volume now. */
	if (view.snapshot == THR_VOLUME && pool->seals.keeping && !export->offline->master_differs)
		return read_master(pool, &pool->work.batch, sector, sector + sectors);
	if (view.snapshot == THR_VOLUME && thr_seals_cover(pool, THR_MAX_ID))
		view.snapshot = pool->counters[THR_LAST_SNAPSHOT] + 1;
	thr_view_read(pool, &pool->work.batch, view, sector, sectors, &data);
	return data;
}

static int copy_view(struct export *export)
{
	struct thr_batch *batch = &export->pool->work.batch;
	u64 sector, step = thr_chunks_to_sectors(export->pool, batch->capacity);
	unsigned int i;
	int r = 0;

	for (sector = 0; !r && sector < export->sectors; sector += step) {
		unsigned int sectors = min(step, export->sectors - sector);
		void *data = read_batch(export, sector, sectors);

		for (i = 0; !r && i < batch->count; i++)
			if (batch->items[i].error)
				r = take_bad(export, &batch->items[i]);
		r = r ?: put_sparse(export, data, sectors * SECTOR_BYTES, sector * SECTOR_BYTES);
		progress_show("Exporting", sector * SECTOR_BYTES, export->sectors * SECTOR_BYTES);
	}
	progress_erase();
	report_bad(export);
	return r;
}

static int choose_view(struct export *export)
{
	const char *spec = arg(export->args, "snapshot");
	struct thr_pool *pool = export->pool;
	struct thr_snapshot snapshot;
	int r;

	export->view.snapshot = THR_VOLUME;
	export->sectors = pool->sectors;
	if (!spec)
		return 0;
	mutex_lock(&pool->lock);
	r = thr_snapshot_find(pool, spec, &snapshot);
	mutex_unlock(&pool->lock);
	if (r)
		return offline_fail(r);
	export->view = (struct thr_view){
		snapshot.id, arg(export->args, "overlay") ? snapshot.overlay : 0
	};
	export->sectors = snapshot.sectors;
	return 0;
}

static bool lists(const u64 *ids, size_t count, u64 id)
{
	return thr_find((void *)ids, count, sizeof(*ids), &id, thr_by_number);
}

/* Damaged chunks show as they are read. This is for what nothing would show. */
static int check_losses(struct export *export, const struct thr_repair *repair)
{
	u64 id = export->view.snapshot;

	if (id == THR_VOLUME)
		export->imperfect = thr_repair_hurts_volume(repair);
	else if (arg(export->args, "overlay"))
		export->imperfect = lists(repair->reset.at, repair->reset.count, id) ||
				    lists(repair->nameless.at, repair->nameless.count, id);
	if (!export->imperfect || arg(export->args, "salvage"))
		return 0;
	return advise(fail(STATUS_DAMAGED,
			   "the image would lack writes that were lost with the metadata"),
		      "With --salvage, it is written all the same.");
}

static int export_pool(struct export *export, const struct thr_disks *disks)
{
	struct thr_repair repair = {};
	struct thr_offline offline;
	struct thr_check check = {};
	int error, r = 0;

	error = thr_offline_open(&offline, disks) ?: thr_check(offline.pool, &check);
	export->offline = &offline;
	if (error == -EILSEQ && check.bad_chunks && !check.faults)
		error = 0;
	if (error && error != -EILSEQ && error != -EIO && error != -ENODEV)
		r = offline_fail(error);
	offline_drop_log();

	if (error && !r) {
		r = offline_plan(&repair, export->args, disks);
		export->offline = &repair.result;
	}
	export->pool = export->offline->pool;
	if (!r)
		offline_print_master(export->offline);
	if (error && !r) {
		warn("the pool is damaged, and is read as a repair would leave it");
		offline_print_costs(&repair);
	}
	r = r ?: choose_view(export) ?: check_losses(export, &repair) ?: copy_view(export) ?:
	    finish_output(export);
	thr_repair_free(&repair);
	thr_offline_close(&offline);
	export->offline = NULL;
	return r;
}

static int run_export(const struct args *args)
{
	struct export export = { .args = args, .path = arg(args, "output"), .fd = -1 };
	struct offline_devices devices;
	int r;

	if (!arg(args, "master"))
		return fail(STATUS_USAGE,
			    "name the master with --master: it has all that has not changed");
	if (arg(args, "overlay") && !arg(args, "snapshot"))
		return fail(STATUS_USAGE, "--overlay needs --snapshot");

	/* Past a limit on the size of files, there is still a mess to clear up. */
	signal(SIGXFSZ, SIG_IGN);
	r = offline_claim(&devices, args, THR_FILE_READ_ONLY) ?: open_output(&export) ?:
	    export_pool(&export, &devices.disks);
	if (export.fd >= 0)
		close(export.fd);
	if (r && export.temporary && export.fd >= 0)
		unlink(export.temporary);
	free(export.temporary);
	offline_release(&devices);

	if (r || !export.imperfect)
		return r;
	if (export.bad_sectors)
		return fail(STATUS_DAMAGED,
			    "the image was written, but %llu of its sectors are lost",
			    export.bad_sectors);
	return fail(STATUS_DAMAGED, "the image was written, but may lack some writes");
}

const struct command export_command = {
	"export", "POOL...", "copy a snapshot or the volume to an image, without the module",
	"The volume includes the writes and restores that its master still lacks.",
	1, MANY,
	FLAGS(FLAG_MASTER("the pool's master; required"),
	      { "output", 'o', "FILE", "a new, sparse file, or - for standard output; required" },
	      { "snapshot", 's', "SNAP", "this snapshot instead of the volume" },
	      { "overlay", 0, NULL, "with what was written to its writable shadow" },
	      { "salvage", 0, NULL, "write zeroes for damaged chunks instead of giving up" },
	      FLAG_FORGET, FLAG_CHUNK),
	run_export,
};
