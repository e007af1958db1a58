// SPDX-License-Identifier: GPL-2.0-only
/* Each input gets a fork of one specimen. */

#include "../offline/lib/specimen.h"
#include "fuzz.h"
#include "live.h"

static const struct recipe recipe = {
	"live", 3, 256, 2, .snapshots = 6, .writes = 20, .sealed = true
};

static struct specimen *specimen;
static struct copy copy;
static s64 now = 1790000000;
static u64 seed;
static bool may_lose;

struct thr_pool *live_open(bool lossy)
{
	may_lose = lossy;
	seed = 1;
	shim.seed = &seed;
	shim.clock = &now;
	tap_explain = abort;
	if (!specimen) {
		specimen = specimen_create(&recipe, 1);
		specimen->rig.config.windows.max = 512;
		specimen->rig.batch_sectors = 64;
	}
	copy = copy_fork(&specimen->disks, FATE_KEPT, &seed);
	require(!specimen_open(specimen, &copy));
	return specimen->rig.pool;
}

static bool splits_lost_chunk(u64 boundary)
{
	void *data;

	return boundary % BIT(recipe.chunk_shift) &&
	       thr_view_read(specimen->rig.pool, &specimen->rig.batch, VOLUME_VIEW, boundary, 1,
			     &data);
}

void live_write(unsigned int sector)
{
	static u8 data[12 * 512] = { 1 };
	const struct drive_request request = { sector % (recipe.sectors - 12), 12, data };
	int r = drive_write(specimen->rig.pool, &specimen->rig.batch, VOLUME_VIEW, &request, 1);

	require(!r || (may_lose && (splits_lost_chunk(request.sector) ||
				    splits_lost_chunk(request.sector + request.sectors))));
}

static void require_recorded(struct thr_check *check, const struct thr_entry *entry)
{
	require(entry->csum == THR_CSUM_LOST);
}

void live_close(void)
{
	struct thr_check check = { .bad_chunk = require_recorded };
	int r = thr_check(specimen->rig.pool, &check);

	require(!r || (may_lose && check.bad_chunks && !check.faults));
	rig_crash(&specimen->rig);
	copy_destroy(&copy);
	require(!shim.memory);
}
