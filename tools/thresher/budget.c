// SPDX-License-Identifier: GPL-2.0-only
/*
 * A stream that ends refused must not have cost a snapshot. So nothing is written
 * that the free space does not cover, until the rest of the stream is verified and
 * priced. The kernel then evicts enough for all of it, or nothing.
 *
 * A chunk is paid for once, when the guard snapshot captures it, so undoing a
 * stream is free. Only --snapshot-only pays again, for the snapshot in between.
 */

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "budget.h"
#include "progress.h"
#include "transfer.h"
#include "wait.h"

/* A capture's share of the metadata and of its reserve: up to 116 were measured. */
#define ENTRY_BYTES	128ULL
/* For blocks of metadata that are only begun. */
#define MARGIN		(128ULL << 10)

int budget_open(struct budget *budget)
{
	int r = volume_refresh(budget->volume);

	if (r || !status_is(budget->volume, "on_full", "evict"))
		return r;
	budget->watching = true;
	budget->buffer = direct_buffer(STREAM_MAX_DATA + 2 * MAX_CHUNK);
	return 0;
}

void budget_close(struct budget *budget)
{
	if (budget->spool >= 0) {
		close(budget->spool);
		budget->stream->fd = budget->input;
	}
	budget->spool = -1;
	budget->watching = false;
	free(budget->buffer);
	free(budget->paid.extents);
	budget->buffer = NULL;
	budget->paid = (struct extents){};
}

static bool is_paid(const struct budget *budget, struct bill *bill, u64 offset)
{
	for (; bill->skipped < budget->paid.count; bill->skipped++) {
		const struct extent *paid = &budget->paid.extents[bill->skipped];

		if (offset < paid->start + paid->length)
			return offset >= paid->start;
	}
	return false;
}

/* Of capturing @length bytes of @data, of zeroes if that is NULL. Those take no slot. */
static u64 price(u64 chunk, const u8 *data, u64 length)
{
	u64 bytes = 0, at;

	for (at = 0; at < length; at += chunk)
		bytes += ENTRY_BYTES +
			 (!data || is_zero(data + at, min(chunk, length - at)) ? 0 : chunk);
	return bytes;
}

/* What is captured together: a chunk, or the block that receive writes if that is larger. */
static u64 unit_of(const struct budget *budget)
{
	return max_t(u64, budget->volume->layout.chunk, DIRECT_ALIGN);
}

/* Adds the units in which the volume differs from @step to @bill, and to @units if given. */
static int assess(struct budget *budget, struct bill *bill, const struct stream_extent *step,
		  struct extents *units)
{
	u64 size = budget->volume->layout.sectors * SECTOR_BYTES;
	u64 chunk = budget->volume->layout.chunk, unit = unit_of(budget);
	u64 start = round_down(step->offset, unit), end = step->offset + step->length;
	size_t length = min(round_up(end, unit), size) - start;
	u64 at, slack = 0;

	errno = EIO;
	if (pread(budget->fd, budget->buffer, length, (off_t)start) != (ssize_t)length)
		return fail_errno("cannot read %s at byte %llu", budget->volume->name, start);
	for (at = max(start, bill->end); at < end; at += unit) {
		u64 from = max(at, step->offset), count = min(at + unit, end) - from;
		const u8 *present = budget->buffer + (from - start);
		u64 now, later;

		if (step->data ? !memcmp(present, step->data + (from - step->offset), count) :
				 is_zero(present, count))
			continue;
		if (!units && is_paid(budget, bill, at))
			continue;
		now = price(chunk, budget->buffer + (at - start), min(unit, size - at));
		later = price(chunk, NULL, unit) + (step->data || count < unit ? unit : 0);
		bill->now += now;
		bill->later += budget->put_back ? later : 0;
		/* Zeroes are promised a slot too, until they have been read. */
		slack += now < unit || (budget->put_back && later < unit) ? unit : 0;
		bill->end = at + unit;
		if (units)
			extents_add(units, at, unit);
	}
	bill->slack = max(bill->slack, slack);
	return 0;
}

static u64 bill_total(const struct bill *bill)
{
	u64 sum = bill->now + bill->later;

	return sum ? sum + bill->slack + MARGIN : 0;
}

static bool fits(const struct budget *budget, u64 bytes)
{
	return bytes <= status_number(budget->volume, "free_sectors") * SECTOR_BYTES;
}

/* Without looking at the data. The two units are for its ends. */
static bool surely_fits(const struct budget *budget, u64 length)
{
	u64 chunk = budget->volume->layout.chunk, chunks = (length + 2 * unit_of(budget)) / chunk;
	struct bill bill = budget->bill;

	if (!fits(budget, length))
		return false;
	bill.now += chunks * (chunk + ENTRY_BYTES) * (budget->put_back ? 2 : 1);
	return fits(budget, bill_total(&bill));
}

static int refuse(const struct budget *budget, u64 bytes)
{
	complain("",
		 "the pool of %s is full: the stream needs at least %s more, and evicting would not free that",
		 budget->volume->name, SIZE_TEXT(bytes));
	return advise(STATUS_FULL, "Delete snapshots, or add space with 'thresher extend'.");
}

static int assess_extent(struct budget *budget, struct stream_extent rest)
{
	u64 pool = status_number(budget->volume, "total_sectors") * SECTOR_BYTES;
	int r = 0;

	while (!r && rest.length) {
		struct stream_extent step = rest;

		step.length = min_t(u64, rest.length, STREAM_MAX_DATA);
		r = transfer_check() ?: assess(budget, &budget->bill, &step, NULL);
		/* No use in spooling the rest of it. */
		if (!r && budget->bill.now + budget->bill.later > pool)
			r = refuse(budget, bill_total(&budget->bill));
		rest.offset += step.length;
		rest.length -= step.length;
	}
	return r;
}

static const char *spool_folder(void)
{
	const char *folder = getenv("TMPDIR");

	return folder && *folder ? folder : "/var/tmp";
}

static int advise_spool(const struct budget *budget, int status)
{
	print_advice("It does not fit the free space of %s, and is verified in %s before",
		     budget->volume->name, spool_folder());
	print_advice("a snapshot is evicted for it. Set TMPDIR to a folder with room, give it as");
	return advise(status, "a file with --input, or make room in the pool.");
}

static int open_spool(struct budget *budget)
{
	char *path = format_text("%s/thresher.XXXXXX", spool_folder());
	int r = 0;

	budget->input = budget->stream->fd;
	budget->spool = mkostemp(path, O_CLOEXEC);
	if (budget->spool < 0)
		r = advise_spool(budget, fail_errno("cannot keep a copy of the stream"));
	else
		unlink(path);
	free(path);
	/* 3 would say that the base is missing. */
	return r == STATUS_MISSING ? STATUS_FAILED : r;
}

/* Returns where the input is, or -1 if it cannot be read twice. */
static off_t input_position(const struct budget *budget)
{
	struct stat info;

	if (fstat(budget->stream->fd, &info) || !(S_ISREG(info.st_mode) || S_ISBLK(info.st_mode)))
		return -1;
	return lseek(budget->stream->fd, 0, SEEK_CUR);
}

static int assess_rest(struct budget *budget)
{
	struct stream_extent extent;
	struct stream ahead;
	int r = 0, more = stream_init(&ahead, budget->stream->fd);

	stream_follow(&ahead, budget->stream);
	ahead.copy = budget->spool;
	while (!r && more >= 0 && (more = stream_read_extent(&ahead, &extent)) > 0) {
		r = assess_extent(budget, extent);
		progress_show("Verifying", ahead.covered, ahead.header.covered);
	}
	progress_erase();
	if (more < 0)
		r = transfer_check() ?: stream_fail(&ahead, more);
	if (ahead.copy_failed)
		advise_spool(budget, r);
	stream_destroy(&ahead);
	return r;
}

/* The stream is left where it was, in the spool if need be. */
static int verify_rest(struct budget *budget)
{
	off_t position = input_position(budget);
	int r = (position < 0 ? open_spool(budget) : 0) ?: assess_rest(budget);

	if (r)
		return r;
	if (position < 0)
		budget->stream->fd = budget->spool;
	if (lseek(budget->stream->fd, max_t(off_t, position, 0), SEEK_SET) < 0)
		return fail_errno("cannot go back in the stream");
	return 0;
}

static int make_room(struct budget *budget)
{
	struct volume *volume = budget->volume;
	u64 bytes = bill_total(&budget->bill), evicted = status_number(volume, "evicted");
	int r;

	budget->watching = false;
	/* An older module evicts as the writes come, for a stream that is at least whole. */
	if (!bytes || !has_outages(volume))
		return 0;
	r = wait_room(volume, bytes);
	if (r == -ENOSPC)
		return refuse(budget, bytes);
	if (r)
		return mapper_fail(r, "cannot make room in the pool of %s", volume->name);
	r = volume_refresh(volume);
	evicted = status_number(volume, "evicted") - evicted;
	if (!r && evicted)
		warn("evicted %llu snapshot%s of %s to make room for the stream", evicted,
		     plural(evicted), volume->name);
	return r;
}

int budget_count(struct budget *budget, u64 offset, const u8 *data, size_t length)
{
	return assess(budget, &budget->bill, &(struct stream_extent){ offset, length, data },
		      &budget->paid);
}

/*
 * What an undone stream has captured stays with the snapshot before it. So one that
 * may not fit is verified before its first write, if that is cheap: a full stream
 * from a pipe may be the size of the volume, and yet change little.
 */
static bool is_cheap_to_verify(const struct budget *budget)
{
	const struct stream_header *header = &budget->stream->header;
	struct statvfs info;

	if (input_position(budget) >= 0)
		return true;
	return !stream_is_full(header) && !access(spool_folder(), W_OK | X_OK) &&
	       !statvfs(spool_folder(), &info) && !(info.f_flag & ST_RDONLY) &&
	       header->covered < (u64)info.f_bavail * info.f_frsize / 2;
}

int budget_start(struct budget *budget)
{
	int r = budget->watching ? volume_refresh(budget->volume) : 0;

	if (r || !budget->watching)
		return r;
	budget->bill.end = 0;
	if (!fits(budget, bill_total(&budget->bill)) ||
	    (!surely_fits(budget, budget->stream->header.covered) && is_cheap_to_verify(budget)))
		return verify_rest(budget) ?: make_room(budget);
	budget->bill.now = 0;
	return 0;
}

int budget_admit(struct budget *budget, const struct stream_extent *extent, size_t length)
{
	const struct stream_extent step = { extent->offset, length, extent->data };
	struct bill bill = budget->bill;
	int r = budget->watching ? volume_refresh(budget->volume) : 0;

	/* What is owed for later has to be counted in any case. */
	if (r || !budget->watching || (!budget->put_back && surely_fits(budget, length)))
		return r;
	r = assess(budget, &bill, &step, NULL);
	if (r)
		return r;
	if (bill.now && !fits(budget, bill_total(&bill)))
		return assess_extent(budget, *extent) ?: verify_rest(budget) ?: make_room(budget);
	budget->bill = bill;
	budget->bill.now = 0;
	return 0;
}
