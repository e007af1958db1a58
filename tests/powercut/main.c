// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: powercut ACTION HISTORY MASTER POOL[,SPARE,COLD] CHUNK small|large SEED [MODE]
 *        powercut verify-files|work-files HISTORY VOLUME ext4|xfs SEED
 *
 * The guest's half of tests/powercut/run. The actions:
 *   create  fills the master and activates a new volume
 *   verify  activates it after a cut, and checks it against the history
 *   work    keeps the active volume busy, ending up in MODE (cow, row, auto or any)
 * The other two do likewise for a file system on an active volume. Those that
 * work print "ready" when the cut may come.
 */
#include "history.h"

struct setup setup;

static const char *const mode_names[] = { "cow", "row", "auto", "any" };

int load_table(const char *left_out)
{
	const char *const devices[] = { setup.pool, setup.spare, setup.cold };

	return load_volume_table(setup.volume, SECTORS, setup.master, devices, left_out,
				 setup.chunk, mode_names[state.mode]);
}

const char *overlay_name(void)
{
	return setup.small ? "small-overlay" : "large-overlay";
}

void report_ready(void)
{
	puts("ready");
	fflush(stdout);
}

static void create(void)
{
	struct event filled[] = {
		{ .type = EVENT_WRITE, .count = SECTORS, .stamp = 2 },
		{ .type = EVENT_FLUSH, .count = SECTORS },
		{ .type = EVENT_DRAIN },
	};
	int master = open_disk(setup.master, true);

	must(stamp_write(master, 0, SECTORS, filled[0].stamp, 0), "filling the master");
	must(fsync(master) ? -errno : 0, "flushing the master");
	close(master);
	save_state();
	record(filled, COUNT(filled));
	must(load_table(NULL), "creating the volume");
}

static enum mode parse_mode(const char *name)
{
	for (unsigned int i = 0; i < COUNT(mode_names); i++)
		if (!strcmp(name, mode_names[i]))
			return i;
	die("no mode '%s'", name);
}

static void run_on_files(char **argv)
{
	__u64 random = parse_number(argv[5]);
	int fd = dm_open(argv[3], false);

	setup = (struct setup){ .history = argv[2], .volume = argv[3] };
	setup.sectors = disk_sectors(fd);
	close(fd);
	if (!strcmp(argv[1], "verify-files"))
		verify_file_system(argv[4]);
	else
		work_on_files(argv[4], &random);
}

int main(int argc, char **argv)
{
	__u64 random;

	if (argc == 6 && strstr(argv[1], "-files")) {
		run_on_files(argv);
		return 0;
	}
	if (argc < 8)
		die("too few arguments; this is for tests/powercut/run");
	setup = (struct setup){
		.history = argv[2],
		.master = argv[3],
		.chunk = parse_number(argv[5]),
		.volume = argv[6],
		.small = !strcmp(argv[6], "small"),
	};
	setup.pool = strsep(&argv[4], ",");
	setup.spare = strsep(&argv[4], ",");
	setup.cold = argv[4];
	random = parse_number(argv[7]) * 2 + setup.small;
	stamp_seed = setup.small;

	if (!strcmp(argv[1], "create")) {
		create();
	} else if (!strcmp(argv[1], "verify")) {
		load_history();
		verify(&random);
		save_state();
	} else if (!strcmp(argv[1], "work") && argc > 8) {
		load_history();
		work(&random, parse_mode(argv[8]));
	} else {
		die("cannot '%s' with these arguments", argv[1]);
	}
	return 0;
}
