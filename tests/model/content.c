// SPDX-License-Identifier: GPL-2.0-only
/* What every sector must hold. */
#include "model.h"

static size_t content_bytes(void)
{
	return model.capacity * sizeof(__u32);
}

static size_t counter_bytes(void)
{
	return howmany(model.capacity, model.chunk) * sizeof(__u32);
}

static void count_write(__u32 *counters, const struct request *request)
{
	__u64 last = (request->start + request->count - 1) / model.chunk;

	for (__u64 chunk = request->start / model.chunk; chunk <= last; chunk++)
		counters[chunk]++;
}

static void add_racer(struct snapshot *snapshot, const struct request *request)
{
	snapshot->racers[snapshot->nr_racers++] = *request;
	memset(snapshot->undecided + request->start, true, request->count);
	model.raced++;
}

void note_write_began(const struct request *request)
{
	if (request->device != &model.volume)
		return;
	count_write(model.begun, request);
	if (model.taking)
		add_racer(model.taking, request);
}

static bool covers(const struct request *request, __u64 sector)
{
	return sector - request->start < request->count;
}

/* A sector that is read for the first time shows which racers came in time. */
static void decide(struct snapshot *snapshot, __u64 sector, __u32 found)
{
	bool matched = found == snapshot->content[sector];
	__u64 after = 0, before = NEVER;

	for (unsigned int i = 0; i < snapshot->nr_racers; i++) {
		const struct request *racer = &snapshot->racers[i];

		if (!covers(racer, sector))
			continue;
		if (found != racer->stamp) {
			before = MIN(before, racer->ended);
			continue;
		}
		if (!matched)
			after = racer->began;
		matched = true;
		before = NEVER;
	}
	if (!matched)
		return;
	snapshot->content[sector] = found;
	snapshot->undecided[sector] = false;
	snapshot->after = MAX(snapshot->after, after);
	snapshot->before = MIN(snapshot->before, before);
	if (snapshot->after > snapshot->before)
		die("snapshot %llu has a write but lacks one that ended earlier; see sector %llu",
		    snapshot->id, sector);
}

static __u32 expected(struct device *device, __u64 sector, __u32 found)
{
	struct snapshot *snapshot = device->snapshot;

	if (!snapshot)
		return model.content[sector];
	if (device->writable && snapshot->overlay[sector] != STAMP_UNWRITTEN)
		return snapshot->overlay[sector];
	if (snapshot->undecided[sector])
		decide(snapshot, sector, found);
	return snapshot->content[sector];
}

void compare(struct device *device, __u64 start, __u64 count, const __u32 *found)
{
	for (__u64 sector = start; sector < start + count; sector++, found++) {
		__u32 stamp = expected(device, sector, *found);

		if (*found != stamp)
			die("%s (snapshot %llu%s), sector %llu, chunk %llu: stamp %d, expected %u",
			    device->name, device->snapshot ? device->snapshot->id : 0,
			    device->writable ? ", writable" : "", sector, sector / model.chunk,
			    *found, stamp);
	}
	model.compared += count;
}

/* @found is NULL, or what a refused write left: in each sector, the old or the new. */
void note_write_ended(const struct request *request, const __u32 *found)
{
	struct device *device = request->device;
	__u32 *content = device->snapshot ? device->snapshot->overlay : model.content;

	for (__u64 i = 0; i < request->count; i++) {
		if (!found || found[i] == request->stamp)
			content[request->start + i] = request->stamp;
		else
			compare(device, request->start + i, 1, found + i);
	}
	model.writes++;
	model.refused += !!found;
	if (device != &model.volume)
		return;
	count_write(model.ended, request);
	for (unsigned int i = 0; !found && model.taking && i < model.taking->nr_racers; i++)
		if (model.taking->racers[i].began == request->began)
			model.taking->racers[i].ended = ++model.clock;
}

static __u32 *read_whole(const struct device *device)
{
	__u32 *found = allocate(content_bytes());

	must(stamp_read(device->fd, 0, device->sectors, found), device->name);
	return found;
}

void verify_device(struct device *device)
{
	__u32 *found = read_whole(device);

	pthread_mutex_lock(&model.lock);
	compare(device, 0, device->sectors, found);
	pthread_mutex_unlock(&model.lock);
	free(found);
}

bool verify_device_but(struct device *device, __u64 chunk)
{
	__u64 bounds[] = { 0, chunk * model.chunk, (chunk + 1) * model.chunk, device->sectors };
	__u32 *found = allocate(content_bytes());
	bool lost = false;

	for (unsigned int i = 0; i < 3; i++) {
		__u64 start = bounds[i], end = MIN(bounds[i + 1], device->sectors);
		int error = start < end ? stamp_read(device->fd, start, end - start, found) : 0;

		lost |= i == 1 && error == -EIO;
		if (start >= end || (i == 1 && lost))
			continue;
		must(error, device->name);
		pthread_mutex_lock(&model.lock);
		compare(device, start, end - start, found);
		pthread_mutex_unlock(&model.lock);
	}
	free(found);
	return lost;
}

/* Also past the volume's end, which nothing may touch. */
void verify_master(void)
{
	struct device master = { .name = "master", .fd = model.master, .sectors = model.capacity };

	verify_device(&master);
}

void begin_snapshot(struct snapshot *snapshot)
{
	pthread_mutex_lock(&model.lock);
	*snapshot = (struct snapshot){
		.sectors = model.volume.sectors,
		.content = duplicate(model.content, content_bytes()),
		.undecided = allocate(model.capacity),
		.before = NEVER,
		.ended = duplicate(model.ended, counter_bytes()),
	};
	/* Requests in flight never overlap, so their order does not matter. */
	for (unsigned int i = 0; i < WORKERS; i++)
		if (model.requests[i].device == &model.volume && model.requests[i].write)
			add_racer(snapshot, &model.requests[i]);
	model.taking = snapshot;
	pthread_mutex_unlock(&model.lock);
}

/* @id is 0 if it was refused. */
void end_snapshot(struct snapshot *snapshot, __u64 id)
{
	pthread_mutex_lock(&model.lock);
	model.taking = NULL;
	snapshot->begun = duplicate(model.begun, counter_bytes());
	pthread_mutex_unlock(&model.lock);

	if (!id) {
		forget_snapshot(snapshot);
		return;
	}
	if (id <= model.last_id)
		die("snapshot %llu follows %llu", id, model.last_id);
	snapshot->id = id;
	model.last_id = id;
}

void forget_snapshot(struct snapshot *snapshot)
{
	free(snapshot->content);
	free(snapshot->overlay);
	free(snapshot->undecided);
	free(snapshot->ended);
	free(snapshot->begun);
	memset(snapshot, 0, sizeof(*snapshot));
}

/* The workers are idle, and @source has no undecided sector. */
void note_restore(const struct snapshot *source)
{
	__u32 *found = read_whole(&model.volume);

	memcpy(model.content, source->content, source->sectors * sizeof(__u32));
	/*
	 * What the volume has gained since may stay, or go back to what the master held,
	 * or to the zeroes that pad the capture of a chunk that was partial once.
	 */
	for (__u64 sector = source->sectors; sector < model.volume.sectors; sector++)
		if (found[sector] == model.initial[sector] || found[sector] == STAMP_ZERO)
			model.content[sector] = found[sector];
	for (__u64 chunk = 0; chunk < howmany(model.capacity, model.chunk); chunk++) {
		if (model.begun[chunk] == source->ended[chunk])
			continue;
		model.begun[chunk]++;
		model.ended[chunk]++;
	}
	pthread_mutex_lock(&model.lock);
	compare(&model.volume, 0, model.volume.sectors, found);
	pthread_mutex_unlock(&model.lock);
	free(found);
}

/* Neither has an undecided sector. */
void verify_changes(const struct snapshot *older, const struct snapshot *newer)
{
	bool *named = list_changes(VOLUME, older->id, newer->id, newer->sectors);
	bool grew = newer->sectors > older->sectors;

	for (__u64 sector = 0; sector < newer->sectors; sector++) {
		__u64 chunk = sector / model.chunk;
		bool differs = sector >= older->sectors ||
			       older->content[sector] != newer->content[sector];
		bool written = newer->begun[chunk] != older->ended[chunk] ||
			       (grew && chunk >= older->sectors / model.chunk);

		if (named[sector] ? !written : differs)
			die("changes %llu %llu %s sector %llu", older->id, newer->id,
			    named[sector] ? "names the unwritten" : "misses", sector);
	}
	free(named);
}
