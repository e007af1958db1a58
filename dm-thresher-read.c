// SPDX-License-Identifier: GPL-2.0-only
/*
 * Reads of shadows, and of the volume where the master is behind. They go
 * through a private buffer, since a checksum covers a whole chunk and a bio's
 * pages can change under it.
 */

#include <linux/sched/mm.h>

#include "view.h"
#include "volume.h"

void thr_read_retry(struct thr_volume *volume, struct bio *bio)
{
	struct thr_lane *lane;

	lockdep_assert_held(&volume->lock);
	bio_list_add(&volume->reads, bio);
	for (lane = volume->readers; lane < volume->readers + THR_READ_LANES; lane++) {
		if (!lane->busy) {
			lane->busy = true;
			queue_work(volume->wq, &lane->work);
			break;
		}
	}
}

void thr_read_queue(struct thr_volume *volume, struct bio *bio)
{
	thr_io_defer(volume, bio, volume->readers[0].batch.capacity);
	spin_lock(&volume->lock);
	thr_read_retry(volume, bio);
	spin_unlock(&volume->lock);
}

static struct bio *next_read(struct thr_lane *lane)
{
	struct thr_volume *volume = lane->volume;
	struct bio *bio;

	spin_lock(&volume->lock);
	bio = bio_list_pop(&volume->reads);
	lane->busy = !!bio;
	spin_unlock(&volume->lock);
	return bio;
}

static blk_status_t read_bio(struct thr_lane *lane, struct bio *bio)
{
	struct thr_volume *volume = lane->volume;
	struct bvec_iter iter;
	struct thr_view view;
	struct bio_vec vec;
	void *data;

	if (!thr_io_view(volume, bio, &view))
		return BLK_STS_IOERR;
	if (thr_view_read(volume->pool, &lane->batch, view, bio->bi_iter.bi_sector,
			  bio_sectors(bio), &data)) {
		thr_status_notify(volume);
		return BLK_STS_IOERR;
	}
	/* A snapshot that was evicted meanwhile reads as another. */
	if (!thr_io_view(volume, bio, &view))
		return BLK_STS_IOERR;

	bio_for_each_segment(vec, bio, iter) {
		memcpy_to_bvec(&vec, data);
		data += vec.bv_len;
	}
	return BLK_STS_OK;
}

void thr_read_work(struct work_struct *work)
{
	struct thr_lane *lane = container_of(work, struct thr_lane, work);
	unsigned int noio = memalloc_noio_save();
	struct bio *bio;

	while ((bio = next_read(lane))) {
		blk_status_t status;
		bool held;

		down_read(&lane->volume->pool_sem);
		status = read_bio(lane, bio);
		held = status && thr_outage_hold(lane->volume, bio, lane->batch.stage);
		up_read(&lane->volume->pool_sem);
		if (!held) {
			bio->bi_status = status;
			bio_endio(bio);
		}
		cond_resched();
	}
	memalloc_noio_restore(noio);
}
