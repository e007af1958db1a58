// SPDX-License-Identifier: GPL-2.0-only
/* After a cut: were the promises kept? What it finds becomes the new state. */
#include "history.h"

static __u32 found[SECTORS], bare[SECTORS];
static unsigned int lost;

static void must_work(int error, const char *doing)
{
	if (error < 0)
		violation("%s: %s", doing, strerror(-error));
}

static bool permitted(enum target target, unsigned int index, __u32 stamp)
{
	const struct sector *sector = &state.sectors[target][index];

	if (stamp == sector->durable)
		return true;
	if (stamp == STAMP_ZERO)
		return sector->zeroed;
	return stamp > sector->since && stamp <= state.last_stamp && stamp % TARGETS == target;
}

static void check_permitted(enum target target, const __u32 *stamps, const char *what)
{
	for (unsigned int i = 0; i < SECTORS; i++)
		if (!permitted(target, i, stamps[i]))
			violation("sector %u of %s has stamp %d; %u was durable, %u the last",
				  i, what, stamps[i], state.sectors[target][i].durable,
				  state.sectors[target][i].now);
}

static void check_equal(const __u32 *stamps, const __u32 *expected, const char *what)
{
	for (unsigned int i = 0; i < SECTORS; i++)
		if (stamps[i] != expected[i])
			violation("sector %u of %s has stamp %d, expected %u",
				  i, what, stamps[i], expected[i]);
}

/* Promise 2, for the volume or the overlay. */
static void verify_target(enum target target, int fd, const char *what)
{
	struct event flushed = { .type = EVENT_FLUSH, .target = target, .count = SECTORS };

	must_work(stamp_read(fd, 0, SECTORS, found), what);
	check_permitted(target, found, what);
	for (unsigned int i = 0; i < SECTORS; i++) {
		lost += state.sectors[target][i].now != found[i];
		state.sectors[target][i].now = found[i];
	}
	must_work(fsync(fd) ? -errno : 0, "flushing");
	apply(&flushed);
}

/* The list shows whether the message that the cut interrupted took effect. */
static void settle_intent(const struct listed *list, unsigned int count, __u64 evicted)
{
	const struct listed *line = find_listed(list, count, state.intent.id);
	struct event event = state.intent;
	unsigned int missing = 0;
	bool done = false;

	for_each_slot()
		missing += snapshot->id && !find_listed(list, count, snapshot->id);
	event.type = event.intended;
	event.new_id = count ? list[count - 1].id : 0;
	if (event.type == EVENT_SNAPSHOT || event.type == EVENT_RESTORE) {
		/* The snapshot that it took may have been evicted already. */
		if (event.new_id <= state.last_id && evicted > state.evicted + missing)
			event.new_id = state.last_id + 1;
		done = event.new_id > state.last_id;
	} else if (event.type == EVENT_DELETE) {
		done = !line && evicted < state.evicted + missing;
	} else if (event.type == EVENT_RESET) {
		done = line && !line->overlay;
	} else if (event.type == EVENT_RELEASE) {
		done = !line || !line->held;
	} else if (event.type == EVENT_HOLD) {
		done = line && line->held;
	}
	if (!done)
		event.type = EVENT_REFUSED;
	apply(&event);
}

static void verify_list(void)
{
	struct listed list[2 * MAX_SNAPSHOTS];
	unsigned int count = list_snapshots(setup.volume, list, COUNT(list));
	__u64 evicted = field_number(dm_status(setup.volume), "evicted");

	settle_intent(list, count, evicted);
	for_each_slot() {
		const struct listed *line = find_listed(list, count, snapshot->id);

		if (!snapshot->id)
			continue;
		if (!line && (snapshot->held || state.evicted == evicted))
			violation("snapshot %llu is gone", snapshot->id);
		if (!line)
			apply(&(struct event){ .type = EVENT_EVICTED, .id = snapshot->id });
		else if (line->held != snapshot->held || line->damaged ||
			 (line->overlay && line->id != state.overlay))
			violation("snapshot %llu has the wrong flags", snapshot->id);
	}
	if (evicted != state.evicted || (evicted && !setup.small))
		violation("%llu evictions, expected %llu", evicted, state.evicted);
	for (unsigned int i = 0; i < count; i++)
		if (!find_snapshot(list[i].id))
			violation("snapshot %llu should not exist", list[i].id);
}

/* Promise 1. */
static void verify_snapshot(const struct snapshot *snapshot)
{
	char name[48];
	int fd;

	snprintf(name, sizeof(name), "%s-snapshot-%llu", setup.volume, snapshot->id);
	fd = open_shadow(name, setup.volume, snapshot->id, SECTORS, false);
	must_work(fd, name);
	must_work(stamp_read(fd, 0, SECTORS, found), name);
	close_device(name, fd);
	check_equal(found, snapshot->content, name);
}

static void verify_changes(const struct snapshot *older, const struct snapshot *newer)
{
	bool *named = list_changes(setup.volume, older->id, newer->id, SECTORS);

	for (unsigned int i = 0; i < SECTORS; i++)
		if (older->content[i] != newer->content[i] && !named[i])
			violation("changes %llu %llu misses sector %u", older->id, newer->id, i);
	free(named);
}

static void verify_changes_since(const struct snapshot *older)
{
	for_each_slot()
		if (snapshot->id > older->id)
			verify_changes(older, snapshot);
}

/* With one more, taken now as an incremental backup would. */
static unsigned int verify_snapshots(void)
{
	struct event extra = { .type = EVENT_SNAPSHOT };
	unsigned int count = 0;

	must_work(dm_message(setup.volume, "snapshot"), "taking a snapshot");
	extra.new_id = parse_number(dm_reply);
	if (extra.new_id <= state.last_id)
		violation("id %llu was given out before", extra.new_id);
	apply(&extra);

	for_each_slot() {
		if (!snapshot->id)
			continue;
		count++;
		verify_snapshot(snapshot);
		verify_changes_since(snapshot);
	}
	must_work(dm_message(setup.volume, "delete %llu", extra.new_id), "deleting a snapshot");
	apply(&(struct event){ .type = EVENT_DELETE, .id = extra.new_id });
	return count;
}

static void verify_overlay(void)
{
	int fd = open_shadow(overlay_name(), setup.volume, state.overlay, SECTORS, true);

	must_work(fd, "opening the overlay");
	verify_target(TO_OVERLAY, fd, "the overlay");
	close_device(overlay_name(), fd);
}

static void read_master(void)
{
	int fd = open_disk(setup.master, false);

	must(stamp_read(fd, 0, SECTORS, bare), "reading the master");
	close(fd);
}

void verify(__u64 *random)
{
	bool promised = state.complete, complete;
	__u64 redirected, restoring, packed, cold;
	unsigned int snapshots;
	int volume;

	/* Promise 3 first, without the module. */
	read_master();
	if (promised)
		check_permitted(TO_VOLUME, bare, "the bare master");

	must_work(load_table(NULL), "activating");
	/* So that no snapshot vanishes while it is being checked. */
	must_work(dm_message(setup.volume, "set on_full error"), "set on_full");
	redirected = field_number(dm_status(setup.volume), "redirected_sectors");
	restoring = field_number(dm_status(setup.volume), "restoring_sectors");
	packed = field_number(dm_status(setup.volume), "packed_sectors");
	cold = field_number(dm_status(setup.volume), "cold_used_sectors");
	verify_list();
	volume = dm_open(setup.volume, true);
	verify_target(TO_VOLUME, volume, "the volume");
	close(volume);

	/* Not always, so that a backlog can meet several cuts. */
	if (!promised && one_in(random, 2)) {
		must_work(dm_message(setup.volume, "drain"), "draining");
		apply(&(struct event){ .type = EVENT_DRAIN });
	}
	complete = master_is_complete(setup.volume);
	if (state.complete && !complete)
		violation("the master is said to be incomplete");
	if (complete && !promised)
		read_master();
	if (complete)
		check_equal(bare, found, "the bare master");

	snapshots = verify_snapshots();
	if (state.overlay)
		verify_overlay();
	if (field_number(dm_status(setup.volume), "damaged"))
		violation("%s", dm_status(setup.volume));
	printf("%s: %u snapshots%s right, %llu evicted; sectors: %u unflushed and lost, ",
	       setup.volume, snapshots, state.overlay ? " and an overlay" : "", state.evicted,
	       lost);
	printf("%llu redirected, %llu restoring, %llu packed, %llu cold\n", redirected, restoring,
	       packed, cold);
}
