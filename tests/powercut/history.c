// SPDX-License-Identifier: GPL-2.0-only
#include <fcntl.h>

#include "history.h"

struct state state;

static int history = -1;

static void open_history(int flags)
{
	if (history >= 0)
		close(history);
	history = open(setup.history, O_WRONLY | O_APPEND | flags, 0644);
	must(history < 0 ? -errno : 0, setup.history);
}

static void append(const void *data, size_t bytes)
{
	if (write(history, data, bytes) != (ssize_t)bytes)
		die("cannot write %s", setup.history);
}

void load_history(void)
{
	FILE *file = fopen(setup.history, "r");
	struct event event;

	if (!file || fread(&state, sizeof(state), 1, file) != 1)
		die("cannot read %s", setup.history);
	while (fread(&event, sizeof(event), 1, file) == 1)
		apply(&event);
	fclose(file);
	open_history(0);
}

void save_state(void)
{
	open_history(O_CREAT | O_TRUNC);
	append(&state, sizeof(state));
}

void record(const struct event *events, unsigned int count)
{
	append(events, count * sizeof(*events));
	while (count--)
		apply(events++);
}

struct snapshot *find_snapshot(__u64 id)
{
	for_each_slot()
		if (snapshot->id == id)
			return snapshot;
	return NULL;
}

static void make_durable(struct sector *sector, __u32 stamp)
{
	*sector = (struct sector){ .now = stamp, .durable = stamp, .since = state.last_stamp };
}

static void add_snapshot(__u64 id)
{
	struct snapshot *snapshot = find_snapshot(0);

	snapshot->id = id;
	snapshot->held = false;
	for (unsigned int i = 0; i < SECTORS; i++)
		snapshot->content[i] = state.sectors[TO_VOLUME][i].now;
	state.last_id = id;
}

static void copy_snapshot(enum target target, __u64 id)
{
	const struct snapshot *snapshot = find_snapshot(id);

	for (unsigned int i = 0; i < SECTORS; i++)
		make_durable(&state.sectors[target][i], snapshot->content[i]);
}

static void remove_snapshot(__u64 id)
{
	find_snapshot(id)->id = 0;
	if (state.overlay == id)
		state.overlay = 0;
}

static void apply_io(const struct event *event)
{
	struct sector *sector = &state.sectors[event->target][event->start];

	state.last_stamp = MAX(state.last_stamp, event->stamp);
	for (unsigned int i = 0; i < event->count; i++, sector++) {
		if (event->type == EVENT_WRITE) {
			sector->now = event->stamp;
			sector->zeroed |= event->stamp == STAMP_ZERO;
		} else {
			make_durable(sector, sector->now);
		}
	}
}

void apply(const struct event *event)
{
	if (event->type == state.intent.intended || event->type == EVENT_REFUSED)
		state.intent = (struct event){ };

	switch (event->type) {
	case EVENT_WRITE:
	case EVENT_FUA:
	case EVENT_FLUSH:
		apply_io(event);
		break;
	case EVENT_INTENT:
		state.intent = *event;
		state.complete &= event->intended != EVENT_RESTORE;
		break;
	case EVENT_MODE:
		state.mode = event->mode;
		state.complete &= state.mode == MODE_COW;
		break;
	case EVENT_DRAIN:
		state.complete = state.mode == MODE_COW;
		break;
	case EVENT_SNAPSHOT:
		add_snapshot(event->new_id);
		break;
	case EVENT_RESTORE:
		add_snapshot(event->new_id);
		copy_snapshot(TO_VOLUME, event->id);
		break;
	case EVENT_EVICTED:
		state.evicted++;
		remove_snapshot(event->id);
		break;
	case EVENT_DELETE:
		remove_snapshot(event->id);
		break;
	case EVENT_HOLD:
	case EVENT_RELEASE:
		find_snapshot(event->id)->held = event->type == EVENT_HOLD;
		break;
	case EVENT_OVERLAY:
		state.overlay = event->id;
		copy_snapshot(TO_OVERLAY, event->id);
		break;
	case EVENT_RESET:
		state.overlay = 0;
		break;
	case EVENT_NONE:
	case EVENT_REFUSED:
		break;
	}
}
