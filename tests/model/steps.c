// SPDX-License-Identifier: GPL-2.0-only
/* What the main thread does while the workers run, or between their bursts. */
#include <fcntl.h>

#include "model.h"

/* The module's limit on restores that are pending at once. */
#define MAX_RESTORES	8

/* Also over the free slots. It declares the variable "snapshot". */
#define for_each_slot() \
	for (struct snapshot *snapshot = model.snapshots; \
	     snapshot < model.snapshots + MAX_SNAPSHOTS; snapshot++)

static __u64 below(__u64 limit)
{
	return random_below(&model.random, limit);
}

static __u64 status(const char *key)
{
	return field_number(dm_status(VOLUME), key);
}

static void expect(int error, int wanted, const char *doing)
{
	if (error != wanted)
		die("%s gave '%s', expected '%s'", doing, strerror(-error), strerror(-wanted));
}

static bool may_evict(void)
{
	return model.on_full && !strcmp(model.on_full, "evict");
}

static bool lacks_space(int error)
{
	return error == -ENOSPC && model.on_full;
}

/* Compares the list with the model, which also learns here of evictions. */
static void verify_list(void)
{
	struct listed list[MAX_SNAPSHOTS];
	unsigned int count = list_snapshots(VOLUME, list, COUNT(list)), known = 0;

	for_each_slot() {
		const struct listed *line = find_listed(list, count, snapshot->id);

		if (!snapshot->id)
			continue;
		if (!line) {
			if (!may_evict() || snapshot->held || snapshot->opened)
				die("snapshot %llu is gone", snapshot->id);
			printf("  %llu was evicted\n", snapshot->id);
			forget_snapshot(snapshot);
			model.evicted++;
			continue;
		}
		known++;
		if (line->rank != snapshot->rank || line->sectors != snapshot->sectors ||
		    line->held != snapshot->held || line->open != !!snapshot->opened ||
		    line->damaged || (line->overlay && !snapshot->overlay))
			die("snapshot %llu is listed wrongly", snapshot->id);
	}
	if (known != count)
		die("%u snapshots are listed, expected %u", count, known);
}

/* Returns true after success. The only excuse is that @snapshot was evicted. */
static bool succeeded(int error, struct snapshot *snapshot, const char *doing)
{
	printf("  %s %llu\n", doing, snapshot->id);
	if (!error)
		return true;
	verify_list();
	if (snapshot->id)
		must(error, doing);
	return false;
}

static bool tell(const char *verb, struct snapshot *snapshot)
{
	return succeeded(dm_message(VOLUME, "%s %llu", verb, snapshot->id), snapshot, verb);
}

static struct snapshot *any_snapshot(void)
{
	struct snapshot *chosen = NULL;
	unsigned int seen = 0;

	for_each_slot()
		if (snapshot->id && !below(++seen))
			chosen = snapshot;
	return chosen;
}

static bool attach(struct device *shadow, struct snapshot *snapshot, bool writable)
{
	shadow->fd = open_shadow(shadow->name, VOLUME, snapshot->id, snapshot->sectors, writable);
	if (!succeeded(MIN(shadow->fd, 0), snapshot, writable ? "open writable" : "open"))
		return false;
	if (writable && !snapshot->overlay) {
		snapshot->overlay = allocate(snapshot->sectors * sizeof(__u32));
		for (__u64 sector = 0; sector < snapshot->sectors; sector++)
			snapshot->overlay[sector] = STAMP_UNWRITTEN;
	}
	snapshot->opened++;
	shadow->snapshot = snapshot;
	shadow->sectors = snapshot->sectors;
	shadow->writable = writable;
	return true;
}

static void detach(struct device *shadow)
{
	if (!shadow->snapshot)
		return;
	set_usable(shadow, false);
	verify_device(shadow);
	close_device(shadow->name, shadow->fd);
	shadow->snapshot->opened--;
	shadow->snapshot = NULL;
}

/* Those of @snapshot, or all if it is NULL. */
static void close_shadows(const struct snapshot *snapshot)
{
	for (unsigned int i = 0; i < MAX_SHADOWS; i++)
		if (!snapshot || model.shadows[i].snapshot == snapshot)
			detach(&model.shadows[i]);
}

static bool open_for_writing(const struct snapshot *snapshot)
{
	for (unsigned int i = 0; i < MAX_SHADOWS; i++)
		if (model.shadows[i].snapshot == snapshot && model.shadows[i].writable)
			return true;
	return false;
}

/* Returns false if it was evicted. */
static bool verify_snapshot(struct snapshot *snapshot, bool with_overlay)
{
	struct device shadow = { .name = "model-verify" };

	if (!attach(&shadow, snapshot, with_overlay))
		return false;
	detach(&shadow);
	return true;
}

static void make_deletable(struct snapshot *snapshot)
{
	if (snapshot->held || snapshot->opened)
		expect(dm_message(VOLUME, "delete %llu", snapshot->id), -EBUSY, "delete");
	close_shadows(snapshot);
	if (snapshot->held && tell("release", snapshot))
		snapshot->held = false;
}

static void delete_snapshot(struct snapshot *snapshot)
{
	/* The last chance to see whether it was kept right. */
	if (!verify_snapshot(snapshot, false))
		return;
	make_deletable(snapshot);
	if (tell("delete", snapshot))
		forget_snapshot(snapshot);
}

static struct snapshot *free_slot(void)
{
	for (;;) {
		for_each_slot()
			if (!snapshot->id)
				return snapshot;
		delete_snapshot(any_snapshot());
	}
}

static void take_snapshot(struct snapshot *slot)
{
	unsigned int rank = below(2) ? 1 + below(3) : 1 + below(8);
	int error;

	if (below(8) < (model.lazy ? 7 : 1))
		rank = 0;
	begin_snapshot(slot);
	error = dm_message(VOLUME, rank ? "snapshot rank %u" : "snapshot lazy", rank);
	if (!lacks_space(error))
		must(error, "snapshot");
	slot->rank = rank;
	end_snapshot(slot, error ? 0 : parse_number(dm_reply));
	printf("  took %llu, rank %u, raced by %u\n", slot->id, rank, slot->nr_racers);
}

static void load_table(__u64 sectors)
{
	must(load_volume_table(VOLUME, sectors, model.master_path, model.devices, model.left_out,
			       model.chunk, model.mode), "loading the volume's table");
	model.left_out = NULL;
	model.drained &= !strcmp(model.mode, "cow");
	printf("  %llu sectors, mode %s\n", sectors, model.mode);
}

static void choose_mode(void)
{
	static const char *const modes[] = { "cow", "row", "auto" };

	if (!model.fixed_mode)
		model.mode = modes[below(COUNT(modes))];
}

void activate(void)
{
	choose_mode();
	load_table(model.volume.sectors);
	model.volume.fd = dm_open(VOLUME, true);
}

static void drain(const char *verb)
{
	must(dm_message(VOLUME, verb), verb);
	if (!master_is_complete(VOLUME) || status("redirected_sectors"))
		die("after %s: %s", verb, dm_status(VOLUME));
	model.drained = !strcmp(model.mode, "cow");
	model.restores = 0;
}

static void step_snapshot(void)
{
	struct snapshot *slot = free_slot();

	release_workers();
	take_snapshot(slot);
}

static void step_rank(struct snapshot *snapshot)
{
	unsigned int rank = 1 + below(8);

	if (succeeded(dm_message(VOLUME, "rank %llu %u", snapshot->id, rank), snapshot, "rank"))
		snapshot->rank = rank;
}

static void step_hold(struct snapshot *snapshot)
{
	if (tell(snapshot->held ? "release" : "hold", snapshot))
		snapshot->held = !snapshot->held;
}

static void step_shadow(struct snapshot *chosen)
{
	struct device *shadow = &model.shadows[below(MAX_SHADOWS)];

	/* The newest shares the most with the master, so its reads race the most. */
	if (below(2))
		for_each_slot()
			if (snapshot->id > chosen->id)
				chosen = snapshot;
	detach(shadow);
	if (attach(shadow, chosen, !below(3) && !open_for_writing(chosen)))
		set_usable(shadow, true);
}

static void step_verify(struct snapshot *snapshot)
{
	verify_snapshot(snapshot, snapshot->overlay && !open_for_writing(snapshot));
}

static void step_reset(struct snapshot *chosen)
{
	for_each_slot()
		if (!chosen->overlay && snapshot->overlay)
			chosen = snapshot;
	if (!chosen->overlay)
		return;
	if (open_for_writing(chosen)) {
		expect(dm_message(VOLUME, "reset %llu", chosen->id), -EBUSY, "reset");
		close_shadows(chosen);
	}
	if (!tell("reset", chosen))
		return;
	free(chosen->overlay);
	chosen->overlay = NULL;
	verify_snapshot(chosen, true);
}

static void step_changes(struct snapshot *one)
{
	struct device shadows[] = { { .name = "model-older" }, { .name = "model-newer" } };
	struct snapshot *other = any_snapshot();
	struct snapshot *older = one->id < other->id ? one : other;
	struct snapshot *newer = one->id < other->id ? other : one;

	/* Open, so that neither is evicted halfway. */
	if (one != other && attach(&shadows[0], older, false) && newer->id &&
	    attach(&shadows[1], newer, false)) {
		verify_device(&shadows[0]);
		verify_device(&shadows[1]);
		verify_changes(older, newer);
	}
	detach(&shadows[0]);
	detach(&shadows[1]);
}

static void step_suspend(void)
{
	struct snapshot *slot = below(2) ? free_slot() : NULL;

	release_workers();
	dm_suspend(VOLUME, (below(2) ? DM_NOFLUSH_FLAG : 0) | (below(2) ? DM_SKIP_LOCKFS_FLAG : 0));
	if (slot)
		take_snapshot(slot);
	dm_resume(VOLUME);
}

static void step_reload(void)
{
	__u64 room = (model.capacity - model.volume.sectors) / model.block;
	__u64 sectors = model.volume.sectors;

	if (room && !below(3))
		sectors += (1 + below(room)) * model.block;
	choose_mode();
	release_workers();
	load_table(sectors);
	pthread_mutex_lock(&model.lock);
	model.volume.sectors = sectors;
	pthread_mutex_unlock(&model.lock);
}

static void step_set(void)
{
	static const char *const cleaners[] = { "idle", "on", "off", "off" };
	const char *cleaner = cleaners[below(COUNT(cleaners))];
	__u64 limit = (__u64)MAX(model.chunk, 64) << (1 + below(8));
	__u64 cache = 2048 << below(6);

	limit = MIN(limit, status("total_sectors") / 4);
	printf("  cleaner %s, row_limit %llu, cache_size %llu\n", cleaner, limit, cache);
	release_workers();
	must(dm_message(VOLUME, "set cleaner %s", cleaner), "set cleaner");
	must(dm_message(VOLUME, "set row_limit %llu", limit), "set row_limit");
	must(dm_message(VOLUME, "set cache_size %llu", cache), "set cache_size");
}

static void step_set_packing(void)
{
	static const char *const ranks[] = { "none", "0", "0-1", "2-8", "0-8" };
	const char *cold_ranks = ranks[below(COUNT(ranks))];
	__u64 window = below(3), every = 2 + below(8);

	printf("  diff_window %llu, checkpoint_every %llu, cold_ranks %s\n", window, every,
	       cold_ranks);
	release_workers();
	must(dm_message(VOLUME, "set diff_window %llu", window), "set diff_window");
	must(dm_message(VOLUME, "set checkpoint_every %llu", every), "set checkpoint_every");
	must(dm_message(VOLUME, "set checkpoint_rank %llu", 1 + below(3)), "set checkpoint_rank");
	must(dm_message(VOLUME, "set cold_ranks %s", cold_ranks), "set cold_ranks");
	must(dm_message(VOLUME, "set cold_after %llu", below(3)), "set cold_after");
}

/* verify_list() sees to it that nothing is flagged. */
static void step_scrub(void)
{
	release_workers();
	must(dm_message(VOLUME, "scrub"), "scrub");
}

/* Nothing may be needed from the device afterwards, so it comes back blank. */
static void step_evacuate(void)
{
	const char *path = model.devices[below(COUNT(model.devices))];
	int error, fd;

	release_workers();
	if (!model.devices[COLD])
		return;
	error = dm_message(VOLUME, "evacuate %s", path);
	printf("  %s: %s\n", path, strerror(-error));
	if (lacks_space(error))
		return;
	must(error, "evacuate");
	model.evacuations++;
	model.left_out = path;
	load_table(model.volume.sectors);

	fd = open_disk(path, true);
	must(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0,
		       disk_sectors(fd) * SECTOR_SIZE) ? -errno : 0, "wiping a device");
	close(fd);
	load_table(model.volume.sectors);
}

static void step_drain(void)
{
	const char *verb = below(2) ? "drain" : "settle";

	release_workers();
	must(dm_message(VOLUME, verb), verb);
	wait_for_workers();
	drain(verb);
	verify_master();
}

static void step_reactivate(void)
{
	bool complete;

	release_workers();
	close_shadows(NULL);
	wait_for_workers();
	complete = master_is_complete(VOLUME);
	if (model.drained && !complete)
		die("the master is incomplete in cow mode");
	close_device(VOLUME, model.volume.fd);
	if (complete)
		verify_master();
	activate();
	verify_device(&model.volume);
}

/* Returns the undo snapshot, or NULL if nothing was restored. */
static struct snapshot *roll_back(struct snapshot *source, struct snapshot *undo)
{
	int error;

	if (!source || !source->id || !verify_snapshot(source, false))
		return NULL;
	if (model.restores == MAX_RESTORES)
		drain("drain");
	begin_snapshot(undo);
	error = dm_message(VOLUME, "restore %llu", source->id);
	undo->rank = 1;
	end_snapshot(undo, error ? 0 : parse_number(dm_reply));
	if (lacks_space(error) || !succeeded(error, source, "restore"))
		return NULL;
	printf("  undo is %llu\n", undo->id);
	model.restores++;
	model.drained = false;
	note_restore(source);
	return undo;
}

static void step_restore(void)
{
	struct snapshot *undo = free_slot(), *redo;

	release_workers();
	wait_for_workers();
	undo = roll_back(any_snapshot(), undo);
	if (!undo || below(3))
		return;
	release_workers();
	redo = free_slot();
	wait_for_workers();
	roll_back(undo, redo);
}

static void step_usage(void)
{
	struct snapshot *one = any_snapshot(), *other = any_snapshot();
	__u64 live, usage;
	bool packed;

	if (one == other || may_evict())
		return;
	make_deletable(one);
	make_deletable(other);
	drain("settle");
	live = status("live_sectors");
	packed = status("packed_sectors");
	must(dm_message(VOLUME, "usage %llu %llu", one->id, other->id), "usage");
	usage = field_number(dm_reply, "sectors");
	delete_snapshot(one);
	delete_snapshot(other);
	drain("settle");
	/* Packed slots are rounded, and a rebase may free more. */
	if (packed ? status("live_sectors") > live - usage + 1 :
		     status("live_sectors") != live - usage)
		die("usage was %llu of %llu live sectors; now %s", usage, live, dm_status(VOLUME));
}

static void step_seal(void)
{
	const char *seal = below(4) ? "on" : "off";

	printf("  seal %s\n", seal);
	release_workers();
	must(dm_message(VOLUME, "set seal %s", seal), "set seal");
}

/* A block of the master gets a stamp that no worker uses, or else its own again. */
static void write_bare(__u64 sector, bool wrong)
{
	must(stamp_write(model.master, sector, model.block,
			 wrong ? STAMP_BARE : model.content[sector], 0), "a bare write");
}

/* Returns how many snapshots have lost the chunk of @sector. Nothing else may fail. */
static unsigned int verify_around(__u64 sector)
{
	unsigned int lost = 0;

	for_each_slot() {
		struct device shadow = { .name = "model-verify" };

		if (!snapshot->id || !attach(&shadow, snapshot, false))
			continue;
		lost += verify_device_but(&shadow, sector / model.chunk);
		close_device(shadow.name, shadow.fd);
		snapshot->opened--;
	}
	return lost;
}

/* Overwriting the chunk must not make the loss good, and later snapshots are whole. */
static void keep_bare_write(__u64 sector, unsigned int lost)
{
	for (__u64 i = sector; i < sector + model.block; i++)
		model.content[i] = STAMP_BARE;
	must(dm_message(VOLUME, "keep_master"), "keep_master");
	if (!stamp_write(model.volume.fd, sector, model.block, STAMP_BARE, 0) && !may_evict() &&
	    verify_around(sector) != lost)
		die("a write to sector %llu has changed which snapshots lost it", sector);
	close_shadows(NULL);
	for_each_slot() {
		if (!snapshot->id)
			continue;
		dm_message(VOLUME, "release %llu", snapshot->id);
		if (tell("delete", snapshot))
			forget_snapshot(snapshot);
	}
}

static void step_tamper(void)
{
	__u64 sector = below(model.volume.sectors / model.block) * model.block;
	unsigned int lost;

	close_shadows(NULL);
	must(dm_message(VOLUME, "set seal on"), "set seal");
	drain("settle");
	verify_list();
	if (status("unsealed_sectors") || !any_snapshot())
		return;
	if (status("damaged") != model.damaged)
		die("there is damage: %s", dm_status(VOLUME));

	write_bare(sector, true);
	lost = verify_around(sector);
	printf("  sector %llu, lost to %u\n", sector, lost);
	model.lost += lost;
	if (below(4))
		write_bare(sector, false);
	else
		keep_bare_write(sector, lost);
	drain("settle");
	model.damaged = status("damaged");

	close_device(VOLUME, model.volume.fd);
	write_bare(0, true);
	expect(load_volume_table(VOLUME, model.volume.sectors, model.master_path, model.devices,
				 NULL, model.chunk, model.mode), -ESTALE, "a changed master");
	write_bare(0, false);
	activate();
}

/* Each has one function: @run releases the workers itself, and @on needs a snapshot. */
static const struct step {
	const char *name;
	unsigned int weight;
	void (*run)(void);
	void (*on)(struct snapshot *snapshot);
} steps[] = {
	{ "snapshot",	22, .run = step_snapshot },
	{ "delete",	 7, .on = delete_snapshot },
	{ "rank",	 5, .on = step_rank },
	{ "hold",	 4, .on = step_hold },
	{ "shadow",	14, .on = step_shadow },
	{ "verify",	 6, .on = step_verify },
	{ "reset",	 3, .on = step_reset },
	{ "changes",	 6, .on = step_changes },
	{ "suspend",	 5, .run = step_suspend },
	{ "reload",	 8, .run = step_reload },
	{ "set",	 6, .run = step_set },
	{ "packing",	 4, .run = step_set_packing },
	{ "scrub",	 2, .run = step_scrub },
	{ "evacuate",	 3, .run = step_evacuate },
	{ "drain",	 3, .run = step_drain },
	{ "reactivate",	 4, .run = step_reactivate },
	{ "restore",	 5, .run = step_restore },
	{ "usage",	 2, .run = step_usage },
	{ "seal",	 4, .run = step_seal },
	{ "tamper",	 2, .run = step_tamper },
};

static const struct step *choose_step(void)
{
	const struct step *chosen = steps;
	unsigned int total = 0;

	for (unsigned int i = 0; i < COUNT(steps); i++) {
		total += steps[i].weight;
		if (below(total) < steps[i].weight)
			chosen = &steps[i];
	}
	return chosen;
}

void take_step(void)
{
	struct snapshot *snapshot = any_snapshot();
	const struct step *step = snapshot ? choose_step() : steps;
	__u64 refused = model.refused;

	puts(step->name);
	if (step->run) {
		step->run();
	} else {
		release_workers();
		step->on(snapshot);
	}
	wait_for_workers();
	verify_list();
	model.most_packed = MAX(model.most_packed, status("packed_sectors"));
	model.most_cold = MAX(model.most_cold, status("cold_used_sectors"));

	snapshot = any_snapshot();
	if (model.refused != refused && snapshot) {
		puts("make room");
		delete_snapshot(snapshot);
	}
}

void finish(void)
{
	puts("finish");
	close_shadows(NULL);
	verify_device(&model.volume);
	drain("settle");
	verify_master();
	for_each_slot() {
		if (snapshot->overlay)
			verify_snapshot(snapshot, true);
		if (snapshot->id)
			delete_snapshot(snapshot);
	}
	drain("settle");
	if (status("snapshots") || status("used_sectors") || status("live_sectors") ||
	    status("damaged") != model.damaged || status("evicted") != model.evicted)
		die("emptied, after %llu evictions: %s", model.evicted, dm_status(VOLUME));
	close_device(VOLUME, model.volume.fd);
	verify_master();
}
