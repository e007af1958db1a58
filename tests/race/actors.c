// SPDX-License-Identifier: GPL-2.0-only
#include <sys/uio.h>

#include "race.h"

#define MOST_SNAPSHOTS 8

static bool tally(enum tally kind, int error)
{
	shared->tally[error ? ERRORS : kind]++;
	if (error)
		usleep(20000);
	return !error;
}

/* Returns false if a restore has come since the last call, or is under way. */
static bool lane_is_known(unsigned int number)
{
	unsigned int ended = shared->restores_ended;

	if (shared->restores_seen[number] == shared->restores_begun)
		return true;
	shared->restores_seen[number] = ended;
	for (unsigned int i = 0; i < LANE; i++)
		shared->content[number * LANE + i] = STAMP_UNKNOWN;
	return false;
}

int check_lane(int fd, unsigned int number, __u64 start, __u64 count)
{
	const __u32 *expected = shared->content + start;
	__u32 found[LANE];
	int error = stamp_read(fd, start, count, found);

	lane_is_known(number);
	for (__u64 i = 0; !error && i < count; i++)
		if (expected[i] == STAMP_UNKNOWN ? found[i] == STAMP_GARBAGE || !found[i] :
						   found[i] != expected[i])
			die("sector %llu of the volume has stamp %d, expected %d",
			    start + i, found[i], expected[i]);
	return error;
}

static int write_lane(int fd, unsigned int number, __u64 start, __u64 count)
{
	static __u32 stamp = BASE_STAMP;
	/* A pool that fails may take unflushed redirects with it. */
	int flags = setup.disks_fail || !below(4) ? RWF_DSYNC : 0;
	int error = stamp_write(fd, start, count, ++stamp, flags);

	while (count--)
		shared->content[start++] = error ? STAMP_UNKNOWN : stamp;
	lane_is_known(number);
	return error;
}

void use_volume(unsigned int number)
{
	int fd = dm_try_open(VOLUME, true);

	if (fd < 0) {
		tally(ERRORS, fd);
		return;
	}
	for (unsigned int i = 0; i < 8; i++) {
		__u64 count = 1 + below(MAX_REQUEST);
		__u64 start = number * LANE + below(LANE - count + 1);

		if (!(i % 2 ? tally(READS, check_lane(fd, number, start, count)) :
			      tally(WRITES, write_lane(fd, number, start, count))))
			break;
	}
	close(fd);
}

int check_base(int fd, __u64 start, __u64 count)
{
	__u32 found[SECTORS];
	int error = stamp_read(fd, start, count, found);

	for (__u64 i = 0; !error && i < count; i++)
		if (found[i] != BASE_STAMP)
			die("sector %llu of the base has stamp %d", start + i, found[i]);
	return error;
}

/* An overlay gets the base's own stamp, so that a reset changes nothing. */
void use_shadow(unsigned int number)
{
	const char *name = number ? "race-writable" : "race-shadow";
	int fd = open_shadow(name, VOLUME, setup.base, SECTORS, number);

	if (fd < 0)
		tally(ERRORS, fd);
	for (unsigned int i = 0; fd >= 0 && i < 12; i++) {
		__u64 count = 1 + below(MAX_REQUEST), start = below(SECTORS - count + 1);

		if (number && i % 2)
			tally(WRITES, stamp_write(fd, start, count, BASE_STAMP, 0));
		if (!tally(SHADOW_READS, check_base(fd, start, count)))
			break;
	}
	if (fd >= 0)
		close(fd);
	dm_command(DM_DEV_REMOVE, name, 0);
}

/* One other than the base, or 0. */
static __u64 any_snapshot(unsigned int *count)
{
	__u64 id = 0;

	*count = 0;
	if (dm_message(VOLUME, "list %llu", setup.base + 1))
		return 0;
	for (const char *line = dm_reply; *line; line = strchr(line, '\n') + 1)
		if (!below(++*count))
			id = field_number(line, "id");
	return id;
}

static int roll_back(__u64 id)
{
	int error;

	shared->restores_begun++;
	error = dm_message(VOLUME, "restore %llu", id);
	shared->restores_ended++;
	return error;
}

static const char *const plain[] = {
	"snapshot", "snapshot freeze", "snapshot lazy", "drain", "settle", "scrub",
	"set cleaner off", "set cleaner on", "set seal on", "watch", "watch 64 128",
};

static const char *const on_snapshot[] = { "hold", "release", "usage", "delete" };

/* Those, and the cases of next_message(). */
#define MESSAGE_KINDS (COUNT(plain) + COUNT(on_snapshot) + 5)

bool every_message_was_heard(void)
{
	return shared->heard == (1U << MESSAGE_KINDS) - 1;
}

static int next_message(unsigned int turn, __u64 id)
{
	if (turn < COUNT(plain))
		return dm_message(VOLUME, "%s", plain[turn]);
	turn -= COUNT(plain);
	if (turn < COUNT(on_snapshot))
		return dm_message(VOLUME, "%s %llu", on_snapshot[turn], id);

	switch (turn - COUNT(on_snapshot)) {
	case 0:
		return dm_message(VOLUME, "rank %llu %llu", id, 1 + below(8));
	case 1:
		return dm_message(VOLUME, "changes %llu %llu", setup.base, id);
	case 2:
		return dm_message(VOLUME, "reset %llu", setup.base);
	case 3:
		return dm_message(VOLUME, "evacuate %s", setup.cold);
	default:
		return roll_back(id);
	}
}

void send_message(unsigned int number)
{
	static unsigned int turn;
	unsigned int count, kind;
	__u64 id = any_snapshot(&count);
	int error;

	if (count > MOST_SNAPSHOTS) {
		dm_message(VOLUME, "release %llu", id);
		tally(MESSAGES, dm_message(VOLUME, "delete %llu", id));
	}
	/* One goes through them all, and the other meets it at random. */
	kind = (number ? below(1000) : turn++) % MESSAGE_KINDS;
	error = next_message(kind, id);
	tally(MESSAGES, error);
	/* These mean that there was no volume, an error target, or no such snapshot. */
	if (error != -ENXIO && error != -EINVAL && error != -ENOENT)
		shared->heard |= 1U << kind;
	dm_command(DM_TABLE_STATUS, VOLUME, 0);
	/* It is refused, unless the pool has failed; and then the base would go. */
	if (!setup.disks_fail && !below(16) && !dm_message(VOLUME, "abandon"))
		die("the pool has failed");
}
