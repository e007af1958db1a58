// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: model [-s SEED] [-n STEPS] [-c CHUNK] [-m MODE] [-f POLICY] MASTER POOL
 *
 * Drives a volume at random and compares all that it reads with a plain model.
 * MASTER is overwritten, and POOL must be blank.
 *
 *   -s  the seed fixes the choices, though not how the threads interleave
 *   -c  in sectors
 *   -m  stay in this mode
 *   -f  the pool is small enough to fill: set on_full to this, and go on until it has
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

	while ((option = getopt(argc, argv, "s:n:c:m:f:")) != -1) {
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
		default:
			exit(2);
		}
	}
	if (argc - optind != 2 || !model.chunk)
		die("expected [-s SEED] [-n STEPS] [-c CHUNK] [-m MODE] [-f POLICY] MASTER POOL");
	model.master_path = argv[optind];
	model.pool_path = argv[optind + 1];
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

static bool yet_to_fill(void)
{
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
	start_workers();

	for (step = 0; step < nr_steps || yet_to_fill(); step++) {
		if (step == nr_steps + 2000)
			die("the pool never filled");
		printf("%u: ", step);
		take_step();
	}
	finish();
	printf("%u steps, %llu snapshots, %llu evicted; ", step, model.last_id, model.evicted);
	printf("%llu writes, %llu raced a snapshot, %llu refused; %llu sectors compared\n",
	       model.writes, model.raced, model.refused, model.compared);
	return 0;
}
