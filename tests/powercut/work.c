// SPDX-License-Identifier: GPL-2.0-only
/* The workload that the cut interrupts: bursts of concurrent writes, and messages. */
#include <linux/aio_abi.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "history.h"

#define BURST		6
#define MAX_WRITE	256
/* The module's limit on restores that are pending at once. */
#define MAX_RESTORES	8

static __u64 *random_state;
static int fds[TARGETS] = { -1, -1 };
static unsigned int restores = MAX_RESTORES / 2;

static __u64 below(__u64 limit)
{
	return random_below(random_state, limit);
}

static void note_evictions(void)
{
	struct listed list[MAX_SNAPSHOTS];
	unsigned int count = list_snapshots(setup.volume, list, COUNT(list));

	for_each_slot() {
		if (!snapshot->id || find_listed(list, count, snapshot->id))
			continue;
		if (!setup.small || snapshot->held)
			die("snapshot %llu is gone", snapshot->id);
		record(&(struct event){ .type = EVENT_EVICTED, .id = snapshot->id }, 1);
	}
}

/* 0 if there is none. */
static __u64 any_snapshot(void)
{
	unsigned int seen = 0;
	__u64 id = 0;

	for_each_slot()
		if (snapshot->id && !below(++seen))
			id = snapshot->id;
	return id;
}

/* A message about @id may fail for lack of space, or because that was evicted. */
static void excuse(int error, __u64 id, const char *doing)
{
	note_evictions();
	if (!(setup.small && error == -ENOSPC) && find_snapshot(id))
		must(error, doing);
}

/* @argument is a snapshot, or a new one's rank, or 0 for none. */
static void tell(enum event_type type, const char *verb, __u64 argument)
{
	struct event event = { .type = EVENT_INTENT, .intended = type };
	int error;

	if (type != EVENT_SNAPSHOT) {
		if (!argument || !find_snapshot(argument))
			return;
		event.id = argument;
	}
	record(&event, 1);
	error = dm_message(setup.volume, argument ? "%s %llu" : "%s", verb, argument);
	event.type = error ? EVENT_REFUSED : type;
	if (*dm_reply)
		event.new_id = parse_number(dm_reply);
	record(&event, 1);
	if (error)
		excuse(error, event.id, verb);
}

static void close_overlay(void)
{
	if (fds[TO_OVERLAY] >= 0)
		close_device(overlay_name(), fds[TO_OVERLAY]);
	fds[TO_OVERLAY] = -1;
}

static void delete_any(void)
{
	__u64 id = any_snapshot();

	if (!id)
		return;
	if (id == state.overlay)
		close_overlay();
	if (find_snapshot(id)->held)
		tell(EVENT_RELEASE, "release", id);
	tell(EVENT_DELETE, "delete", id);
}

static void leave_a_slot(void)
{
	unsigned int count = 0;

	for_each_slot()
		count += !!snapshot->id;
	if (count == MAX_SNAPSHOTS)
		delete_any();
}

/* Returns whether all went through; the alternative is a lack of space. */
static bool submit(const struct event *writes, unsigned int count, unsigned int fua)
{
	static aio_context_t context;
	static char *buffers;
	struct iocb requests[BURST], *pointers[BURST];
	struct io_event results[BURST];
	bool complete = true;

	if (!buffers) {
		buffers = allocate(SECTOR_SIZE * MAX_WRITE * BURST);
		must(syscall(SYS_io_setup, BURST, &context) ? -errno : 0, "io_setup");
	}
	for (unsigned int i = 0; i < count; i++) {
		char *data = buffers + SECTOR_SIZE * MAX_WRITE * i;

		stamp_fill(data, writes[i].start, writes[i].count, writes[i].stamp);
		requests[i] = (struct iocb){
			.aio_data = i,
			.aio_lio_opcode = IOCB_CMD_PWRITE,
			.aio_fildes = fds[writes[i].target],
			.aio_rw_flags = i == fua ? RWF_DSYNC : 0,
			.aio_buf = (unsigned long)data,
			.aio_nbytes = writes[i].count * SECTOR_SIZE,
			.aio_offset = writes[i].start * SECTOR_SIZE,
		};
		pointers[i] = &requests[i];
	}
	if (syscall(SYS_io_submit, context, count, pointers) != count ||
	    syscall(SYS_io_getevents, context, count, count, results, NULL) != count)
		die("cannot run a burst of writes");
	for (unsigned int i = 0; i < count; i++) {
		if (setup.small && results[i].res == -ENOSPC)
			complete = false;
		else if (results[i].res != (__s64)requests[results[i].data].aio_nbytes)
			die("a write gave %lld", results[i].res);
	}
	return complete;
}

static void write_burst(enum target target)
{
	unsigned int count = 1 + below(BURST), lane = SECTORS / count, fua = below(4 * BURST);
	struct event writes[BURST];
	__u32 stamp = state.last_stamp - state.last_stamp % TARGETS + target;

	for (unsigned int i = 0; i < count; i++) {
		unsigned int sectors = 1 + below(below(2) ? MAX_WRITE : 24);

		stamp += TARGETS;
		writes[i] = (struct event){
			.type = EVENT_WRITE,
			.target = target,
			.start = i * lane + below(lane - sectors + 1),
			.count = sectors,
			.stamp = below(10) ? stamp : STAMP_ZERO,
		};
	}
	if (!below(10))
		writes[count - 1].start = SECTORS - writes[count - 1].count;
	record(writes, count);

	/* Until it succeeds, so that the next snapshot's content is known. */
	for (unsigned int tries = 0; !submit(writes, count, fua); tries++) {
		if (tries > 2 * MAX_SNAPSHOTS)
			die("no room for a write: %s", dm_status(setup.volume));
		delete_any();
		must(dm_message(setup.volume, "settle"), "settle");
		if (fds[target] < 0)
			return;
	}
	if (fua < count) {
		writes[fua].type = EVENT_FUA;
		record(&writes[fua], 1);
	}
}

static void flush(enum target target)
{
	must(fsync(fds[target]) ? -errno : 0, "flushing");
	record(&(struct event){ .type = EVENT_FLUSH, .target = target, .count = SECTORS }, 1);
}

static void drain(const char *verb)
{
	must(dm_message(setup.volume, verb), verb);
	record(&(struct event){ .type = EVENT_DRAIN }, 1);
	restores = 0;
}

static void take_snapshot(void)
{
	leave_a_slot();
	if (below(3))
		tell(EVENT_SNAPSHOT, "snapshot lazy", 0);
	else
		tell(EVENT_SNAPSHOT, "snapshot rank", 1 + below(3));
}

static void restore(void)
{
	if (field_number(dm_status(setup.volume), "restoring_sectors") &&
	    restores >= MAX_RESTORES / 2)
		drain("drain");
	restores++;
	leave_a_slot();
	tell(EVENT_RESTORE, "restore", any_snapshot());
}

static void hold_or_rank(void)
{
	__u64 id = any_snapshot();

	if (!id)
		return;
	if (below(2))
		excuse(dm_message(setup.volume, "rank %llu %llu", id, 1 + below(8)), id, "rank");
	else if (find_snapshot(id)->held)
		tell(EVENT_RELEASE, "release", id);
	else
		tell(EVENT_HOLD, "hold", id);
}

static void open_or_reset_overlay(void)
{
	if (fds[TO_OVERLAY] >= 0) {
		close_overlay();
		if (below(2))
			tell(EVENT_RESET, "reset", state.overlay);
		return;
	}
	if (!state.overlay) {
		struct event event = { .type = EVENT_OVERLAY, .id = any_snapshot() };

		if (!event.id)
			return;
		record(&event, 1);
	}
	fds[TO_OVERLAY] = open_shadow(overlay_name(), setup.volume, state.overlay, SECTORS, true);
	excuse(MIN(fds[TO_OVERLAY], 0), state.overlay, "opening the overlay");
}

static void change_settings(void)
{
	static const char *const cleaners[] = { "idle", "on", "off" };

	must(dm_message(setup.volume, "set cleaner %s", cleaners[below(COUNT(cleaners))]), "set");
	must(dm_message(setup.volume, "set row_limit %u", 512 << below(setup.small ? 3 : 6)),
	     "set");
	must(dm_message(setup.volume, "set seal %s", below(4) ? "on" : "off"), "set");
	must(dm_message(setup.volume, "set diff_window %llu", below(2)), "set");
	must(dm_message(setup.volume, "set checkpoint_every %llu", 3 + below(6)), "set");
	must(dm_message(setup.volume, "set cold_ranks %s", below(2) ? "0,3-8" : "1,2"), "set");
	if (setup.small)
		must(dm_message(setup.volume, "set on_full %s", below(3) ? "evict" : "error"),
		     "set");
}

static void change_mode(enum mode mode)
{
	record(&(struct event){ .type = EVENT_MODE, .mode = mode }, 1);
	must(load_table(NULL), "reloading");
}

/* A table that lists a device again takes it back, so verify() can always list all. */
static void empty_a_device(void)
{
	const char *const devices[] = { setup.pool, setup.spare, setup.cold };
	const char *device = devices[below(COUNT(devices))];

	must(dm_message(setup.volume, "evacuate %s", device), "evacuate");
	if (below(2))
		must(load_table(device), "dropping a device");
	must(load_table(NULL), "taking a device back");
}

/* Background work, which only a message makes sure of in so short a time. */
static void move_data(void)
{
	if (setup.cold && below(2))
		empty_a_device();
	else if (below(3))
		drain("settle");
	else
		must(dm_message(setup.volume, "scrub"), "scrub");
}

static void take_step(enum mode mode, bool restoring)
{
	enum target target = fds[TO_OVERLAY] >= 0 && !below(4) ? TO_OVERLAY : TO_VOLUME;
	unsigned int dice = below(100);

	if (dice < 54)
		write_burst(target);
	else if (dice < 58)
		move_data();
	else if (dice < 65)
		flush(target);
	else if (dice < 76)
		take_snapshot();
	else if (dice < 78)
		delete_any();
	else if (dice < 82)
		hold_or_rank();
	else if (dice < 87)
		open_or_reset_overlay();
	else if (dice < 91)
		change_settings();
	else if (dice < 92)
		drain("drain");
	else if (dice < 96 && restoring)
		restore();
	else if (dice >= 96 && mode == MODES)
		change_mode(below(MODES));
	if (setup.small)
		note_evictions();
}

void work(__u64 *random, enum mode mode)
{
	unsigned int steps;

	random_state = random;
	fds[TO_VOLUME] = dm_open(setup.volume, true);
	must(dm_message(setup.volume, "set full_timeout 1"), "set full_timeout");
	change_settings();
	for (steps = 20 + below(40); steps; steps--)
		take_step(MODES, true);

	if (mode != MODES)
		change_mode(mode);
	/* Drained and without restores, cow mode owes a complete master at the cut. */
	if (mode == MODE_COW)
		drain("drain");
	for (steps = 30 + below(60); steps; steps--)
		take_step(mode, mode != MODE_COW);

	report_ready();
	if (mode == MODES)
		restore();
	/* These are short, so the cut would rarely find one under way by chance. */
	for (steps = setup.cold && !below(3) ? 20 : 0; steps; steps--) {
		write_burst(TO_VOLUME);
		move_data();
	}
	for (;;)
		take_step(mode, mode != MODE_COW);
}
