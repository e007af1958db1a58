// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: model [-s SEED] [-n STEPS] [-c CHUNK] [-m MODE] [-f POLICY] [-l]
 *              MASTER POOL [SPARE COLD]
 *
 * Drives a volume at random and compares all that it reads with a plain model.
 * MASTER is overwritten, and the others must be blank. With SPARE and COLD the
 * pool has two fast devices and a cold one, which are evacuated now and then.
 *
 *   -s  the seed fixes the choices, though not how the threads interleave
 *   -c  in sectors
 *   -m  stay in this mode
 *   -f  the pool is small enough to fill: set on_full to this, and go on until it has
 *   -l  take mostly lazy snapshots, and go on until some have been packed
 */
#include "model.h"

struct model model = {
	.lock = PTHREAD_MUTEX_INITIALIZER,
	.chunk = 8,
	.drained = true,
	.volume = { .name = VOLUME, .writable = true },
};

static unsigned int nr_steps = 100;

static void parse_options(int argc, char **argv)
{
	int option;

	while ((option = getopt(argc, argv, "s:n:c:m:f:l")) != -1) {
		switch (option) {
		case 's':
			stamp_seed = parse_number(optarg);
			break;
		case 'n':
			nr_steps = parse_number(optarg);
			break;
		case 'c':
			model.chunk = parse_number(optarg);
			break;
		case 'm':
			model.mode = optarg;
			model.fixed_mode = true;
			break;
		case 'f':
			model.on_full = optarg;
			break;
		case 'l':
			model.lazy = true;
			break;
		default:
			exit(2);
		}
	}
	if ((argc - optind != 2 && argc - optind != 4) || !model.chunk)
		die("expected [OPTION...] MASTER POOL [SPARE COLD]");
	model.master_path = argv[optind];
	for (int i = 0; optind + 1 + i < argc; i++)
		model.devices[i] = argv[optind + 1 + i];
	model.random = stamp_seed;
}

static void prepare_master(void)
{
	__u64 hole;

	model.master = open_disk(model.master_path, true);
	model.capacity = disk_sectors(model.master);
	model.block = disk_block(model.master);

	/* Leave room to grow, and end inside a chunk where that is possible. */
	model.volume.sectors = model.capacity * 7 / 8 / model.chunk * model.chunk + model.block;

	hole = model.capacity / 4 / model.block * model.block;
	must(stamp_write(model.master, 0, model.capacity, 1, 0), "filling the master");
	must(stamp_write(model.master, hole, hole, STAMP_ZERO, 0), "filling the master");
	model.initial = allocate(model.capacity * sizeof(__u32));
	for (__u64 sector = 0; sector < model.capacity; sector++)
		model.initial[sector] = sector / hole == 1 ? STAMP_ZERO : 1;
	model.content = duplicate(model.initial, model.capacity * sizeof(__u32));
	model.begun = allocate(howmany(model.capacity, model.chunk) * sizeof(__u32));
	model.ended = allocate(howmany(model.capacity, model.chunk) * sizeof(__u32));
}

/* Has something that this run is about not happened yet? */
static bool yet_to_happen(void)
{
	if (model.lazy && !model.most_packed)
		return true;
	if (model.devices[COLD] && (!model.most_cold || !model.evacuations))
		return true;
	if (!model.on_full)
		return false;
	return strcmp(model.on_full, "evict") ? !model.refused : !model.evicted;
}

int main(int argc, char **argv)
{
	unsigned int step;

	parse_options(argc, argv);
	prepare_master();
	for (unsigned int i = 0; i < MAX_SHADOWS; i++)
		snprintf(model.shadows[i].name, sizeof(model.shadows[i].name), "model-%u", i);
	activate();
	if (model.on_full) {
		must(dm_message(VOLUME, "set on_full %s", model.on_full), "set on_full");
		must(dm_message(VOLUME, "set full_timeout 1"), "set full_timeout");
	}
	if (model.lazy)
		must(dm_message(VOLUME, "set diff_window 1"), "set diff_window");
	start_workers();

	for (step = 0; step < nr_steps || yet_to_happen(); step++) {
		if (step == nr_steps + 2000)
			die("the pool never filled, packed, used its cold tier or was evacuated");
		printf("%u: ", step);
		take_step();
	}
	finish();
	printf("%u steps, %llu snapshots, %llu evicted; ", step, model.last_id, model.evicted);
	printf("up to %llu sectors packed and %llu cold, %llu evacuations; ", model.most_packed,
	       model.most_cold, model.evacuations);
	printf("%llu chunks of snapshots lost to bare writes; ", model.lost);
	printf("%llu writes, %llu raced a snapshot, %llu refused; %llu sectors compared\n",
	       model.writes, model.raced, model.refused, model.compared);
	return 0;
}
