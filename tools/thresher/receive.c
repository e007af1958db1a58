// SPDX-License-Identifier: GPL-2.0-only
/*
 * receive writes a stream into the volume, which it holds exclusively, and
 * takes a snapshot once the stream's end has been verified.
 *
 * Before the first write it takes a guard snapshot. Comparing that with the
 * base shows whether the volume is still the base, and copying from it undoes a
 * stream that fails. After a crash, the guard is still there to be restored.
 * Only blocks that differ are written, so the pool pays for nothing else, and
 * budget.c sees to it that no snapshot pays for a stream that is refused.
 */

#include <fcntl.h>
#include <unistd.h>

#include "bases.h"
#include "budget.h"
#include "commands.h"
#include "partition.h"
#include "progress.h"
#include "shadow.h"
#include "stack.h"
#include "transfer.h"
#include "watch.h"

#define STEP		STREAM_MAX_DATA
/* A volume is taken for blank if it has no snapshots, and this much at each end is zero. */
#define BLANK_BYTES	STEP

struct receiving {
	const struct args *args;
	struct volume volume;
	int fd;
	u64 size;
	u8 *present, *wanted;	/* buffers for direct I/O */
	struct stream stream;

	/* Of one stream. */
	char name[SNAPSHOT_NAME_SIZE];
	struct snapshot base, guard, taken;	/* an id of 0 if there is none */
	struct reader base_reader, guard_reader, last_reader;
	bool keep_guard;
	struct extents written;
	struct budget budget;
};

/* Reads whole blocks around a range into @present, and returns where they start. */
static int read_present(struct receiving *receiving, u64 offset, size_t length, u64 *start,
			size_t *size)
{
	*start = round_down(offset, DIRECT_ALIGN);
	*size = min(round_up(offset + length, DIRECT_ALIGN), receiving->size) - *start;
	errno = EIO;
	if (pread(receiving->fd, receiving->present, *size, (off_t)*start) != (ssize_t)*size)
		return fail_errno("cannot read %s at byte %llu", receiving->volume.name, *start);
	return 0;
}

static int write_run(struct receiving *receiving, u64 start, size_t from, size_t to, bool track)
{
	if (from == to)
		return 0;
	if (track)
		extents_add(&receiving->written, start + from, to - from);
	errno = EIO;
	if (pwrite(receiving->fd, receiving->present + from, to - from, (off_t)(start + from)) ==
	    (ssize_t)(to - from))
		return 0;
	if (errno == ENOSPC)
		return advise(fail(STATUS_FULL, "the pool of %s is full", receiving->volume.name),
			      "Delete snapshots, or add space with 'thresher extend'.");
	return fail_errno("cannot write to %s at byte %llu", receiving->volume.name, start + from);
}

/* Makes at most STEP bytes of the volume equal @data, or zero. */
static int patch(struct receiving *receiving, u64 offset, const u8 *data, size_t length, bool track)
{
	size_t size, block, run = 0;
	u64 start;
	int r = read_present(receiving, offset, length, &start, &size);

	for (block = 0; !r && block < size; block += DIRECT_ALIGN) {
		u64 from = max(start + block, offset);
		size_t count = min(start + block + DIRECT_ALIGN, offset + length) - from;
		u8 *place = receiving->present + (from - start);

		if (data ? !memcmp(place, data + (from - offset), count) : is_zero(place, count)) {
			r = write_run(receiving, start, run, block, track);
			run = min(block + DIRECT_ALIGN, size);
		} else if (data) {
			memcpy(place, data + (from - offset), count);
		} else {
			memset(place, 0, count);
		}
	}
	return r ?: write_run(receiving, start, run, size, track);
}

enum pass { COMPARE, COUNT, COPY, UNDO };

static int visit_step(struct receiving *receiving, const struct reader *reader, enum pass pass,
		      u64 offset, size_t length)
{
	size_t size;
	u64 start;
	int r = (pass == UNDO ? 0 : transfer_check()) ?:
		reader_read(reader, receiving->wanted, offset, length);

	if (!r && pass == COUNT)
		return budget_count(&receiving->budget, offset, receiving->wanted, length);
	if (r || pass != COMPARE)
		return r ?: patch(receiving, offset, receiving->wanted, length, pass == COPY);
	r = read_present(receiving, offset, length, &start, &size);
	if (!r && memcmp(receiving->present + (offset - start), receiving->wanted, length) != 0)
		receiving->keep_guard = true;
	return r;
}

/* Goes over extents of a snapshot and of the volume. COMPARE sets keep_guard if they differ. */
static int visit(struct receiving *receiving, const struct reader *reader,
		 const struct extents *extents, enum pass pass)
{
	static const char *const labels[] = { "Comparing", "Measuring", "Rolling back", "Undoing" };
	u64 limit = reader->shadow.sectors * SECTOR_BYTES, done = 0;
	size_t i;
	int r = 0;

	for (i = 0; !r && i < extents->count; i++) {
		u64 offset = extents->extents[i].start;
		u64 end = min(offset + extents->extents[i].length, limit);

		while (!r && offset < end && !(pass == COMPARE && receiving->keep_guard)) {
			size_t length = min_t(u64, end - offset, STEP);

			r = visit_step(receiving, reader, pass, offset, length);
			offset += length;
			done += length;
			progress_show(labels[pass], done, extents->total);
		}
	}
	progress_erase();
	return r;
}

static bool may_overwrite(const struct receiving *receiving)
{
	return arg(receiving->args, "force") || arg(receiving->args, "snapshot-only");
}

static int refuse_overwrite(const struct receiving *receiving)
{
	return advise(STATUS_REFUSED,
		      "--force overwrites it, keeping the present content as a snapshot; --snapshot-only leaves it as it is.");
}

static int missing_base(const struct volume *volume, const struct stream_header *header)
{
	complain("", "the stream is out of order: %s does not have its base, %s", volume->name,
		 *header->base_name ? header->base_name : UUID_TEXT(header->base));
	return advise(STATUS_MISSING,
		      "Receive the streams before it, or send with a base that both sides have.");
}

static int find_base(struct receiving *receiving)
{
	const struct stream_header *header = &receiving->stream.header;
	const char *chosen = arg(receiving->args, "base");
	struct volume *volume = &receiving->volume;
	struct snapshot *base = NULL;
	struct identities identities;
	size_t i;
	int r = identities_load(volume, &identities);

	for (i = 0; !r && i < volume->count; i++) {
		struct snapshot *snapshot = &volume->snapshots[i];
		struct identity identity = identify(&identities, snapshot);

		if (!memcmp(identity.guid, header->base, GUID_SIZE))
			base = snapshot;
		/* A damaged copy is a reason to receive it again. */
		if (!memcmp(identity.guid, header->guid, GUID_SIZE) &&
		    !snapshot_is(snapshot, "damaged"))
			r = fail(STATUS_BUSY, "%s has this snapshot already, as %s@%s",
				 volume->name, volume->name, snapshot->label);
	}
	free(identities.notes.notes);
	if (r || stream_is_full(header))
		return r;

	if (!base && chosen)
		r = snapshot_find(volume, strchr(chosen, '@') ? strchr(chosen, '@') + 1 : chosen,
				  &base);
	else if (!base)
		r = missing_base(volume, header);
	if (base)
		receiving->base = *base;
	return r;
}

static int check_stream(struct receiving *receiving)
{
	const struct stream_header *header = &receiving->stream.header;
	struct volume *volume = &receiving->volume;

	if (header->size > receiving->size)
		return advise(fail(STATUS_FULL,
				   "the snapshot has %llu bytes (%s), and %s only %llu (%s)",
				   header->size, SIZE_TEXT(header->size), volume->name,
				   receiving->size, SIZE_TEXT(receiving->size)),
			      "Grow its master, and run 'thresher extend %s'.", volume->name);
	copy_text(receiving->name, arg(receiving->args, "name") ?: header->name,
		  SNAPSHOT_NAME_SIZE);
	return volume_list(volume) ?: find_base(receiving) ?:
	       (*receiving->name ? check_snapshot_name(volume, receiving->name) : 0);
}

static int check_blank(struct receiving *receiving, bool *blank)
{
	size_t length = min_t(u64, receiving->size, BLANK_BYTES), size;
	u64 ends[] = { 0, receiving->size - length }, start;
	unsigned int i;
	int r = 0;

	*blank = !receiving->volume.count;
	for (i = 0; !r && *blank && i < ARRAY_SIZE(ends); i++) {
		r = read_present(receiving, ends[i], length, &start, &size);
		*blank = is_zero(receiving->present, size);
	}
	return r;
}

/* Open snapshots are not evicted, however full the stream makes the pool. */
static int take_guard(struct receiving *receiving)
{
	struct volume *volume = &receiving->volume;
	struct snapshot *guard = &receiving->guard;
	struct request request = { 1, guard->label };
	unsigned int attempt = 0;
	int r = 0;

	if (receiving->base.id)
		r = reader_open(&receiving->base_reader, volume, &receiving->base, false);
	if (!r && volume->count && volume->snapshots[volume->count - 1].id != receiving->base.id)
		r = reader_open(&receiving->last_reader, volume,
				&volume->snapshots[volume->count - 1], false);
	do
		snprintf(guard->label, sizeof(guard->label), "before-receive-%u", ++attempt);
	while (snapshot_by_name(volume, guard->label));
	guard->sectors = volume->layout.sectors;
	return r ?: snapshot_take(volume, &request, &guard->id) ?:
	       reader_open(&receiving->guard_reader, volume, guard, false) ?:
	       budget_open(&receiving->budget);
}

/* Chunks may have been written and yet be the same, as after a stream that was undone. */
static int return_to_base(struct receiving *receiving)
{
	struct extents changes = {};
	int r = volume_changes(&receiving->volume, receiving->base.id, receiving->guard.id,
			       &changes) ?:
		visit(receiving, &receiving->base_reader, &changes, COMPARE);

	if (!r && receiving->keep_guard && !may_overwrite(receiving)) {
		complain("", "%s has changed since the stream's base, %s", receiving->volume.name,
			 receiving->base.label);
		r = refuse_overwrite(receiving);
	}
	if (!r && receiving->keep_guard && receiving->budget.watching)
		r = visit(receiving, &receiving->base_reader, &changes, COUNT);
	r = r ?: budget_start(&receiving->budget);
	if (!r && receiving->keep_guard)
		r = visit(receiving, &receiving->base_reader, &changes, COPY);
	free(changes.extents);
	return r;
}

static int prepare(struct receiving *receiving)
{
	bool blank;
	int r;

	if (receiving->base.id)
		return take_guard(receiving) ?: return_to_base(receiving);
	r = check_blank(receiving, &blank);
	if (r || (blank && !arg(receiving->args, "snapshot-only")))
		return r;
	if (!may_overwrite(receiving)) {
		complain("", "%s is not blank, and this is a full stream", receiving->volume.name);
		return refuse_overwrite(receiving);
	}
	receiving->keep_guard = true;
	return take_guard(receiving) ?: budget_start(&receiving->budget);
}

static int apply(struct receiving *receiving)
{
	struct stream *stream = &receiving->stream;
	struct stream_extent extent;
	int r = 0, more = 0;

	while (!r && (more = stream_read_extent(stream, &extent)) > 0) {
		while (!r && extent.length) {
			size_t length = min_t(u64, extent.length, STEP);

			r = transfer_check() ?: budget_admit(&receiving->budget, &extent, length) ?:
			    patch(receiving, extent.offset, extent.data, length,
				  receiving->guard.id);
			extent.offset += length;
			extent.length -= length;
			progress_show("Receiving", stream->covered - extent.length,
				      stream->header.covered);
		}
	}
	progress_erase();
	return more < 0 ? transfer_check() ?: stream_fail(stream, more) : r;
}

static int make_durable(struct receiving *receiving)
{
	return fsync(receiving->fd) ? fail_errno("cannot flush %s", receiving->volume.name) : 0;
}

static int find_taken(struct receiving *receiving)
{
	struct volume *volume = &receiving->volume;
	const struct snapshot *snapshot;
	int r = volume_list(volume);

	if (r)
		return r;
	snapshot = snapshot_by_id(volume, receiving->taken.id);
	if (!snapshot)
		return fail(STATUS_FULL,
			    "the pool of %s is so full that the snapshot was evicted at once",
			    volume->name);
	receiving->taken = *snapshot;
	return 0;
}

static int commit(struct receiving *receiving)
{
	const struct stream_header *header = &receiving->stream.header;
	struct request request = { header->rank ?: 1, *receiving->name ? receiving->name : NULL };
	struct note note = { NOTE_RECEIVED, .size = header->size };
	struct volume *volume = &receiving->volume;
	int r = make_durable(receiving);

	if (r)
		return r;
	watch_update(volume);
	r = snapshot_take(volume, &request, &receiving->taken.id) ?: find_taken(receiving);
	if (r)
		return r;
	note.id = receiving->taken.id;
	note.time = receiving->taken.time;
	memcpy(note.guid, header->guid, GUID_SIZE);
	r = notes_add(volume, &note);
	if (r)
		mapper_message(&volume->state, NULL, "delete %llu", note.id);
	else
		bases_update(volume);
	return r;
}

static void report_received(const struct receiving *receiving)
{
	const struct stream_header *header = &receiving->stream.header;

	printf("Received %s@%s: %s stream of %s.\n", receiving->volume.name, receiving->taken.label,
	       stream_is_full(header) ? "a full" : "an incremental", SIZE_TEXT(header->covered));
}

/* Without a guard, the volume was blank, and has to pass for that again. */
static int undo(struct receiving *receiving)
{
	size_t length = min_t(u64, receiving->size, BLANK_BYTES);

	if (receiving->guard.id)
		return visit(receiving, &receiving->guard_reader, &receiving->written, UNDO) ?:
		       make_durable(receiving);
	return patch(receiving, 0, NULL, length, false) ?:
	       patch(receiving, receiving->size - length, NULL, length, false) ?:
	       make_durable(receiving);
}

static int finish(struct receiving *receiving, bool restored, int r)
{
	struct volume *volume = &receiving->volume;
	const char *guard = receiving->guard.label;
	bool keep = receiving->guard.id && !restored && (r || receiving->keep_guard);

	/* It is the only copy of the old content, and would be the first to be evicted. */
	if (keep && mapper_message(&volume->state, NULL, "hold %llu", receiving->guard.id))
		warn("cannot hold %s@%s, so a full pool may evict it", volume->name, guard);
	reader_close(&receiving->base_reader);
	reader_close(&receiving->last_reader);
	reader_close(&receiving->guard_reader);
	free(receiving->written.extents);
	if (!receiving->guard.id)
		return r;
	if (keep && r)
		return advise(r, "%s is half written; 'thresher restore %s@%s' puts it back.",
			      volume->name, volume->name, guard);
	if (keep)
		printf("The old content is now %s@%s, held until you release it.\n", volume->name,
		       guard);
	else if (mapper_message(&volume->state, NULL, "delete %llu", receiving->guard.id))
		warn("%s@%s is not needed any more, but cannot be deleted", volume->name, guard);
	return r;
}

static int receive_stream(struct receiving *receiving)
{
	bool started, restored = false;
	int r;

	receiving->base = (struct snapshot){};
	receiving->guard = (struct snapshot){};
	receiving->written = (struct extents){};
	receiving->keep_guard = false;
	receiving->budget = (struct budget){
		&receiving->volume, &receiving->stream, receiving->fd,
		arg(receiving->args, "snapshot-only"), .spool = -1,
	};

	r = check_stream(receiving) ?: prepare(receiving);
	started = !r || receiving->written.count;
	r = r ?: apply(receiving);
	/* First, as the notes may be on the file system that the spool has filled. */
	budget_close(&receiving->budget);
	r = r ?: commit(receiving);
	if (started && (r || arg(receiving->args, "snapshot-only"))) {
		int failure = undo(receiving);

		restored = !failure;
		/* Putting the content back comes first, even if it evicts the new snapshot. */
		r = r ?: failure ?: find_taken(receiving);
		if (r && restored)
			print_advice("Nothing of this stream was kept.");
	}
	if (!r)
		report_received(receiving);
	return finish(receiving, restored || !started, r);
}

static int receive_all(struct receiving *receiving, int input)
{
	struct stream *stream = &receiving->stream;
	int r = 0, more = stream_init(stream, input);

	transfer_catch_signals();
	while (!r && more >= 0 && (more = stream_read_header(stream)) > 0)
		r = receive_stream(receiving);
	if (more < 0)
		r = transfer_check() ?: stream_fail(stream, more);
	stream_destroy(stream);
	return r;
}

static int receive(const struct args *args)
{
	struct receiving receiving = {
		args, .base_reader = NO_READER, .guard_reader = NO_READER, .last_reader = NO_READER,
	};
	struct volume *volume = &receiving.volume;
	int input, r = (arg(args, "name") ? check_snapshot_name(NULL, arg(args, "name")) : 0) ?:
		       stream_open_input(arg(args, "input"), &input) ?:
		       volume_open(args->operands[0], volume);
	bool mapped;

	if (r)
		return r;
	/* A backup's partitions are not mapped unasked: LVM would start what is in them. */
	mapped = device_holder(volume->state.dev);
	r = partitions_unmap(volume) ?: volume_check_closed(volume) ?:
	    device_claim(volume->state.dev, O_RDWR | O_DIRECT, &receiving.fd);
	if (r && mapped)
		partitions_map(volume);
	if (r)
		return r;
	receiving.size = volume->layout.sectors * SECTOR_BYTES;
	receiving.present = direct_buffer(STEP + 2 * DIRECT_ALIGN);
	receiving.wanted = direct_buffer(STEP);
	r = make_durable(&receiving) ?: receive_all(&receiving, input);
	close(receiving.fd);
	if (mapped)
		partitions_map(volume);
	free(receiving.present);
	free(receiving.wanted);
	volume_close(volume);
	if (r)
		transfer_raise();
	return r;
}

const struct command receive_command = {
	"receive", "NAME", "apply streams to an unmounted volume, making a snapshot of each",
	"Make the volume first, on a blank disk that is large enough. A stream that is\n"
	"out of order, cut short or corrupt is refused, and leaves everything as it was.\n"
	"Snapshots are evicted only for one that is verified and then fits; from a pipe,\n"
	"that takes room for it in TMPDIR or /var/tmp.",
	1, 1,
	FLAGS({ "input", 'i', "FILE", "read this in place of standard input" },
	      { "name", 'n', "SNAP", "name the snapshot this, not as it was" },
	      { "force", 'f', NULL, "overwrite other content, which becomes a snapshot" },
	      { "snapshot-only", 0, NULL, "add the snapshot, but leave the content as it is" },
	      { "base", 0, "SNAP", "take it on trust that this is the stream's base" }),
	receive,
};
