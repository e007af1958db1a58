// SPDX-License-Identifier: GPL-2.0-only
/* Concurrent requests. No two overlap, but they often share a chunk. */
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include "model.h"

#define MAX_REQUEST	4096

static pthread_cond_t granted = PTHREAD_COND_INITIALIZER;
static pthread_cond_t progress = PTHREAD_COND_INITIALIZER;
static unsigned int budget;
static __u32 last_stamp = 1;
static __u64 hot_sector;

static bool overlaps(const struct request *request)
{
	for (unsigned int i = 0; i < WORKERS; i++) {
		const struct request *other = &model.requests[i];

		if (other->device == request->device &&
		    other->start < request->start + request->count &&
		    request->start < other->start + other->count)
			return true;
	}
	return false;
}

static void choose_range(struct request *request, __u64 *random)
{
	__u64 sectors = request->device->sectors, unit = model.block, longest;

	if (one_in(random, 4))
		unit = model.chunk;
	longest = one_in(random, 12) ? 1024 : one_in(random, 2) ? 96 : 8;
	request->count = (1 + random_below(random, howmany(longest, unit))) * unit;

	/* Crowd around one place, so that shadow reads meet the writes that capture. */
	if (one_in(random, 2))
		request->start = (hot_sector + random_below(random, 256)) % sectors;
	else if (one_in(random, 12))
		request->start = sectors - 1 - random_below(random, MIN(sectors, 2 * model.chunk));
	else
		request->start = random_below(random, sectors);
	request->start -= request->start % unit;
	request->count = MIN(request->count, sectors - request->start);
}

static bool choose(struct request *request, __u64 *random)
{
	struct device *shadow = &model.shadows[random_below(random, MAX_SHADOWS)];

	request->device = shadow->usable && one_in(random, 2) ? shadow : &model.volume;
	request->write = request->device->writable && !one_in(random, 4);
	request->stamp = one_in(random, 8) ? STAMP_ZERO : ++last_stamp;
	request->began = ++model.clock;
	request->ended = NEVER;
	choose_range(request, random);
	return !overlaps(request);
}

static int submit_write(const struct request *request, __u64 *random)
{
	__u64 range[] = { request->start * SECTOR_SIZE, request->count * SECTOR_SIZE };
	int fd = request->device->fd, error;

	if (request->stamp == STAMP_ZERO && one_in(random, 2))
		return ioctl(fd, BLKZEROOUT, range) ? -errno : 0;
	error = stamp_write(fd, request->start, request->count, request->stamp,
			    one_in(random, 10) ? RWF_DSYNC : 0);
	if (!error && one_in(random, 16))
		must(fsync(fd) ? -errno : 0, "flushing");
	return error;
}

/* Returns whether it read into @found, as it also does after a refused write. */
static bool submit(const struct request *request, __u32 *found, __u64 *random)
{
	int error = request->write ? submit_write(request, random) : 0;

	if (request->write && !error)
		return false;
	if (!error || (error == -ENOSPC && model.on_full))
		error = stamp_read(request->device->fd, request->start, request->count, found);
	if (error)
		die("%s of %llu sectors at %llu of %s: %s", request->write ? "write" : "read",
		    request->count, request->start, request->device->name, strerror(-error));
	return true;
}

static void *work(void *slot)
{
	struct request *current = slot, request;
	__u64 random = stamp_seed * 1000 + (current - model.requests);
	__u32 *found = allocate(MAX_REQUEST * sizeof(*found));
	bool has_read;

	pthread_mutex_lock(&model.lock);
	for (;;) {
		while (!budget)
			pthread_cond_wait(&granted, &model.lock);
		budget--;
		if (choose(&request, &random)) {
			*current = request;
			if (request.write)
				note_write_began(&request);
			pthread_mutex_unlock(&model.lock);
			has_read = submit(&request, found, &random);
			pthread_mutex_lock(&model.lock);
			if (request.write)
				note_write_ended(&request, has_read ? found : NULL);
			else
				compare(request.device, request.start, request.count, found);
			/* The writes that would follow might each wait for space. */
			if (request.write && has_read)
				budget = 0;
			current->device = NULL;
		}
		pthread_cond_signal(&progress);
	}
	return NULL;
}

void start_workers(void)
{
	pthread_t thread;

	for (unsigned int i = 0; i < WORKERS; i++)
		must(-pthread_create(&thread, NULL, work, &model.requests[i]), "starting a worker");
}

void release_workers(void)
{
	unsigned int head_start = random_below(&model.random, STEP_REQUESTS / 2);

	pthread_mutex_lock(&model.lock);
	if (one_in(&model.random, 4))
		hot_sector = random_below(&model.random, model.volume.sectors);
	budget = STEP_REQUESTS;
	pthread_cond_broadcast(&granted);
	while (budget > STEP_REQUESTS - head_start)
		pthread_cond_wait(&progress, &model.lock);
	pthread_mutex_unlock(&model.lock);
}

/* With @device, or with any if it is NULL. */
static bool busy(const struct device *device)
{
	for (unsigned int i = 0; i < WORKERS; i++)
		if (model.requests[i].device && (!device || model.requests[i].device == device))
			return true;
	return false;
}

void wait_for_workers(void)
{
	pthread_mutex_lock(&model.lock);
	while (budget || busy(NULL))
		pthread_cond_wait(&progress, &model.lock);
	pthread_mutex_unlock(&model.lock);
}

void set_usable(struct device *device, bool usable)
{
	pthread_mutex_lock(&model.lock);
	device->usable = usable;
	while (!usable && busy(device))
		pthread_cond_wait(&progress, &model.lock);
	pthread_mutex_unlock(&model.lock);
}
