// SPDX-License-Identifier: GPL-2.0-only
/*
 * Usage: race tables|disks SEED ROUNDS MASTER POOL COLD
 *
 * Races I/O, shadows and every message against:
 *   tables  suspends, reloads, forced removals and unloading the module
 *   disks   the master, the pool and the cold device failing for a while
 * It goes on past ROUNDS until each kind of message has met the volume.
 * MASTER is overwritten, and the other two must be blank.
 */
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "race.h"

/* Of each kind. */
#define PROCESSES WRITERS

struct shared *shared;
struct setup setup;

static void start(void (*turn)(unsigned int number), unsigned int number)
{
	__u64 seed = below(1ULL << 32);
	pid_t child = fork();

	must(child < 0 ? -errno : 0, "fork");
	if (child)
		return;
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	setup.random = seed;
	while (!shared->stop) {
		if (shared->stand_back && turn != send_message)
			usleep(20000);
		else
			turn(number);
	}
	exit(0);
}

static void reap(int options)
{
	int status;

	while (waitpid(-1, &status, options) > 0)
		if (status)
			die("a process has failed");
}

static void create(void)
{
	int fd = open_disk(setup.master, true);

	must(stamp_write(fd, 0, SECTORS, BASE_STAMP, 0), "filling the master");
	close(fd);
	for (unsigned int i = 0; i < SECTORS; i++)
		shared->content[i] = BASE_STAMP;

	make_disks();
	must(load_volume(), "creating the volume");
	must(dm_message(VOLUME, "set diff_window 1"), "set diff_window");
	must(dm_message(VOLUME, "set cold_ranks 2,4,6,8"), "set cold_ranks");
	must(dm_message(VOLUME, "snapshot rank 2"), "snapshot");
	setup.base = parse_number(dm_reply);
	must(dm_message(VOLUME, "hold %llu", setup.base), "hold");
}

/* Now nothing may fail. */
static void verify(void)
{
	int fd;

	dm_command(DM_DEV_REMOVE, "race-shadow", 0);
	dm_command(DM_DEV_REMOVE, "race-writable", 0);
	must(dm_message(VOLUME, "settle"), "settle");
	fd = open_shadow("race-shadow", VOLUME, setup.base, SECTORS, false);
	must(fd < 0 ? fd : check_base(fd, 0, SECTORS), "reading the base");
	close_device("race-shadow", fd);
	dm_remove(VOLUME);

	fd = open_disk(setup.master, false);
	for (unsigned int i = 0; i < WRITERS; i++)
		must(check_lane(fd, i, (__u64)i * LANE, LANE), "reading the master");
	close(fd);
	remove_disks();
}

int main(int argc, char **argv)
{
	unsigned int rounds, round;
	char module[256];

	if (argc != 7 || !getenv("MODULES"))
		die("expected tables|disks SEED ROUNDS MASTER POOL COLD, in a guest");
	snprintf(module, sizeof(module), "%s/dm-thresher.ko", getenv("MODULES"));
	setup = (struct setup){
		.disks_fail = !strcmp(argv[1], "disks"),
		.random = parse_number(argv[2]),
		.master = argv[4],
		.pool = argv[5],
		.cold = argv[6],
		.module = module,
	};
	rounds = parse_number(argv[3]);
	shared = mmap(NULL, sizeof(*shared), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS,
		      -1, 0);
	must(shared == MAP_FAILED ? -errno : 0, "mmap");

	create();
	for (unsigned int i = 0; i < PROCESSES; i++) {
		start(use_volume, i);
		start(use_shadow, i);
		start(send_message, i);
	}
	for (round = 0; round < rounds || !every_message_was_heard(); round++) {
		upset(round);
		reap(WNOHANG);
	}
	shared->stop = true;
	reap(0);
	verify();

	printf("%u rounds: %lu writes, %lu reads, %lu of shadows, %lu messages, %lu errors\n",
	       round, shared->tally[WRITES], shared->tally[READS], shared->tally[SHADOW_READS],
	       shared->tally[MESSAGES], shared->tally[ERRORS]);
	for (unsigned int i = 0; i < TALLIES; i++)
		if (shared->tally[i] < rounds / 2)
			die("too little has happened for this to be a test");
	return 0;
}
