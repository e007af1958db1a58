// SPDX-License-Identifier: GPL-2.0-only
/* The stated limits that a guest cannot reach. tests/guest/limits.sh has the others. */

#include <stdio.h>

#include "rig.h"

static char last_line[256];

static void keep_line(const char *name, const char *line)
{
	snprintf(last_line, sizeof(last_line), "%s", line);
}

static void expect_cause(const char *cause)
{
	if (!strstr(last_line, cause))
		tap_fail("the log says '%s', and not '%s'", last_line, cause);
}

static void expect_refusal(struct rig *rig, const char *cause)
{
	expect_equal(rig_open(rig), -EINVAL);
	expect_cause(cause);
	rig_destroy(rig);
}

/* In a guest, device-mapper refuses the table first. */
static void volume_length(void)
{
	const u64 chunks = BIT_ULL(54) / THR_BLOCK_SECTORS;
	struct rig rig;

	rig_init(&rig, chunks, 8 * MIB);
	expect_ok(rig_open(&rig));
	rig_destroy(&rig);

	rig_init(&rig, chunks + 1, 8 * MIB);
	expect_refusal(&rig, "a volume has at most");
}

/* The guests' kernels have no disk with sectors larger than a page. */
static void sector_size(void)
{
	struct rig rig;

	rig_init(&rig, 256, 8 * MIB);
	rig.config.chunk_shift = 7;
	rig.stub.sector_size = 8192;
	expect_refusal(&rig, "sectors of 8192 bytes");

	rig_init(&rig, 256, 8 * MIB);
	rig.config.chunk_shift = 7;
	rig.disks[0]->backend.sector_size = 8192;
	expect_refusal(&rig, "sectors of 8192 bytes");
}

static void snapshot_ids(void)
{
	const u64 last = BIT_ULL(48) - 2, chunk = 1;
	struct rig rig;
	u64 id;

	rig_init(&rig, 256, 8 * MIB);
	expect_ok(rig_open(&rig));
	rig.pool->counters[THR_LAST_SNAPSHOT] = last - 1;
	rig_reopen(&rig, true);

	expect_equal(rig_snapshot(&rig, 1), last);
	expect_equal(thr_snapshot_take(rig.pool, 1, NULL, &id), -EOVERFLOW);
	expect_cause("run out of snapshot ids");

	/* The pool goes on with the snapshots that it has. */
	rig_write(&rig, &chunk, 1);
	rig_reopen(&rig, false);
	rig_delete(&rig, last);
	expect_ok(drive_settle(rig.pool));
	expect_equal(rig_figure(&rig, thr_space_used), 0);
	rig_destroy(&rig);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "volume-length", volume_length },
		{ "sector-size", sector_size },
		{ "snapshot-ids", snapshot_ids },
	};

	shim.log = keep_line;
	return tap_main(cases, ARRAY_SIZE(cases), argv);
}
