/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The I/O layer: the volume that outlives its tables, and the paths that move
 * bios. Calls may sleep unless noted.
 *
 * Lock order: the list of volumes, freeze_lock, outage.lock, pool_sem, the pool's
 * mutexes, lock.
 */
#ifndef DM_THRESHER_VOLUME_H
#define DM_THRESHER_VOLUME_H

#include <linux/device-mapper.h>
#include <linux/rwsem.h>
#include <linux/workqueue.h>

#include "bypass.h"

#define DM_MSG_PREFIX "thresher"

#define THR_WRITE_LANES		3
#define THR_READ_LANES		8
#define THR_READ_SECTORS	1024U

struct thr_volume;

/* One table of a volume. During a reload there are two. */
struct thr_target {
	struct list_head list;		/* in volume->targets */
	struct dm_target *ti;
	struct thr_volume *volume;
	struct dm_dev *master;
	struct dm_dev *devices[THR_MAX_DEVICES];
	unsigned int nr_devices;
	struct thr_config config;	/* without disks, which each pool has for itself */
	struct thr_pool *pool;
	struct thr_pool __rcu *mapped;	/* the same, for map: an outage ends under I/O */
};

/* A worker with a batch of its own. Their number bounds the work in flight. */
struct thr_lane {
	struct work_struct work;
	struct thr_volume *volume;
	struct thr_batch batch;
	bool busy;			/* under volume->lock */
};

/* What a bio carries, to the volume or to a shadow. */
struct thr_io {
	struct dm_target *ti;
	const struct thr_shadow *shadow;	/* or NULL */
	unsigned long deadline;		/* for space to appear; 0 until it is lacking */
	unsigned long held_at;		/* when the pool first failed it, or 0 */
	bool retried;			/* after an error that did not fail the pool */
	bool saw_stuck;			/* it had to wait though the cleaner was known to be */
	bool last_try;			/* its time is up: it fails if it lacks space again */
	bool counted;			/* a write to the master, in volume->in_flight */
};

struct thr_shadow {
	struct thr_volume *volume;
	struct dm_dev dev;		/* the volume, unclaimed; only @bdev is set */
	struct thr_pin pin;		/* its id turns 0, at any time, if it is lost */
	u64 snapshot;
	u64 overlay;
};

enum thr_state { THR_STATE_OK, THR_STATE_FULL, THR_STATE_POOL_FAILED };
enum thr_phase {
	THR_RUNNING,
	THR_SUSPENDING,		/* a message may still be doing I/O of its own */
	THR_QUIESCING,		/* a suspend without a flush requeues the writes that wait */
	THR_SUSPENDED,
};

enum thr_sleep {
	THR_AWAKE,
	THR_STOPPING,
	THR_STOPPED,		/* for the system's sleep, with the pool at a checkpoint */
	THR_IMAGED,		/* still so, and the memory image has been taken */
};

/* The system's sleep changes these, and all are read without a lock. */
struct thr_power {
	struct work_struct work;	/* holds pool_sem while the volume is stopped */
	enum thr_sleep state;
	bool rested;			/* the worker has seen that a sleep is coming */
	bool refused;			/* a write of this image, and logged that */
	bool past_image;		/* the pool is about to go on from an image */
	u64 left_at;			/* the generation at which the pool was lost, or 0 */
};

enum thr_outage_state {
	THR_OUTAGE_NONE,
	THR_OUTAGE_WAITING,
	THR_OUTAGE_ANNOUNCED,	/* the time is up, and user space is told what comes next */
	THR_OUTAGE_BYPASSED,
	THR_OUTAGE_EXPIRED,	/* the time is up, and the master is not enough */
};

/* The failure of a pool that the volume is to outlive. */
struct thr_outage {
	/* Held for an attempt to open the pool again, and by all else that changes which is. */
	struct mutex lock;
	void *block;			/* scratch */

	/* Under volume->lock. The worker begins one, and its end needs pool_sem for writing. */
	enum thr_outage_state state;
	struct bio_list held;
	unsigned long since, tried_at, pause;	/* jiffies */
	struct thr_trail *fine;		/* if there was memory for it in time */
	struct thr_trail *trail;	/* the one in use, or NULL */

	u64 count;			/* the last that was announced */
	u64 chunks;			/* of the volume back then */
	struct thr_trail coarse;
	struct work_struct attempt, herald;
};

/* What an event was last raised for. */
struct thr_news {
	enum thr_state state;
	enum thr_outage_state outage;
	bool low;
	u64 evicted;
	u64 damaged;
	u64 scrubs;
};

/* The unit in which the volume's load is measured. */
#define THR_SLOT DIV_ROUND_UP(HZ, 100)

/* The last step of some work, in jiffies. */
struct thr_stride {
	unsigned long ended, took;
};

/* The worker's own, in jiffies. */
struct thr_pace {
	unsigned long sampled_at, sampled_slots;
	bool is_light;			/* the load, in the last second */
	bool is_behind;			/* the master is */
	unsigned long behind_since;
	struct thr_stride clean, bulk, seal;
};

struct thr_volume {
	/* Under the lock of the list of volumes. */
	struct list_head list;
	struct list_head targets;
	unsigned int users;		/* targets and shadows */

	/* Fixed. */
	struct mapped_device *md;
	dev_t dev, master;
	char name[16];
	unsigned int chunk_shift;
	unsigned int logical_block_size, physical_block_size;
	struct workqueue_struct *wq;
	struct workqueue_struct *local_wq;	/* for write lanes while @lone */
	struct bio_set bios;
	struct thr_lane writers[THR_WRITE_LANES];
	struct thr_lane readers[THR_READ_LANES];
	struct delayed_work worker;
	struct thr_pins pins;
	struct thr_power power;
	struct thr_outage outage;

	/* Shadows and messages go on during a reload, which swaps these. */
	struct rw_semaphore pool_sem;	/* written only while no write is in flight */
	struct thr_target *target;	/* NULL if no pool is open */
	struct thr_pool *pool;
	u8 uuid[16];			/* zero until a pool has been open */
	bool abandoned;			/* and the pool's disks do not know it yet */
	bool lost_writes;		/* the next flush must fail */

	enum thr_phase phase;		/* changed by dm's suspend and resume only */
	struct mutex freeze_lock;	/* held while a message does I/O to the volume */

	spinlock_t lock;		/* guards down to @gate, and lane->busy */
	struct bio_list reads;
	struct bio_list writes;
	unsigned int write_load;	/* of @writes, roughly */
	bool lone;			/* the last batch was one capture */
	struct bio_list conflicted;	/* until a batch ends */
	struct bio_list starved;	/* until the worker has done something */
	bool need_space, need_cleaner;
	unsigned int gate;		/* while set, no write starts */
	atomic_t in_flight;		/* batches, and writes to the master */
	wait_queue_head_t quiet;	/* for @in_flight to reach 0 */
	/*
	 * Spares the master needless flushes, without a lock. NULL: it may have been
	 * written since its last one. A struct thr_io: that flush is on its way. The
	 * volume itself: the flush succeeded, and no write has ended since it began.
	 */
	void *master_flushed;

	unsigned long last_io;		/* these two are jiffies, and only hints */
	unsigned long last_change;
	unsigned long busy_slots;	/* of THR_SLOT, in which I/O began; a hint too */
	struct thr_pace pace;
	u64 lacking;			/* sectors that it could not get; under pool->lock */
	bool hopeless;			/* the last search for space was, for whomever */
	struct thr_news news;		/* under pool->lock */
};

static inline struct thr_io *thr_io_of(struct bio *bio)
{
	return dm_per_bio_data(bio, sizeof(struct thr_io));
}

/* Starts a bio's life in either target. Does not sleep. */
static inline struct thr_io *thr_io_init(struct thr_volume *volume, struct dm_target *ti,
					 struct bio *bio, const struct thr_shadow *shadow)
{
	struct thr_io *io = thr_io_of(bio);
	unsigned long now = jiffies;

	*io = (struct thr_io){ .ti = ti, .shadow = shadow };
	if (now - READ_ONCE(volume->last_io) >= THR_SLOT) {
		WRITE_ONCE(volume->last_io, now);
		WRITE_ONCE(volume->busy_slots, READ_ONCE(volume->busy_slots) + 1);
	}
	return io;
}

/* Needs pool_sem. Returns false if there is nothing to see any more. */
static inline bool thr_io_view(struct thr_volume *volume, struct bio *bio, struct thr_view *view)
{
	const struct thr_shadow *shadow = thr_io_of(bio)->shadow;

	*view = shadow ? (struct thr_view){ READ_ONCE(shadow->pin.id), shadow->overlay } :
			 (struct thr_view){ THR_VOLUME, 0 };
	return volume->pool && view->snapshot;
}

/* From map: cuts a bio down to @chunks chunks, and readies it for a lane. */
static inline void thr_io_defer(struct thr_volume *volume, struct bio *bio, unsigned int chunks)
{
	unsigned int offset = bio->bi_iter.bi_sector & ((1U << volume->chunk_shift) - 1);
	unsigned int sectors = (chunks << volume->chunk_shift) - offset;

	if (bio_sectors(bio) > sectors)
		dm_accept_partial_bio(bio, sectors);
	/* Nobody would poll for the pieces that it may become. */
	bio->bi_opf &= ~REQ_POLLED;
}

/* dm-thresher-disk.c */
/* A path, or major:minor. */
int thr_parse_device(const char *text, dev_t *dev);
struct thr_disk *thr_disk_create(struct dm_dev *dev, bool cached);
void thr_disk_destroy(struct thr_disk *disk);
/* Needs pool->lock. */
void thr_disk_await_prefetches(struct thr_disk *disk);

/* dm-thresher-volume.c; these set ti->error or log the cause. */
int thr_volumes_init(void);
void thr_volumes_exit(void);
/* Calls @visit for each volume, and returns whether all of the calls returned true. */
bool thr_volumes_all(bool (*visit)(struct thr_volume *volume));
int thr_volume_attach(struct thr_target *target);
void thr_volume_detach(struct thr_target *target);
struct thr_volume *thr_volume_get(dev_t dev);
void thr_volume_put(struct thr_volume *volume);

/* dm-thresher-activate.c; likewise. */
int thr_target_examine(struct thr_target *target);
void thr_target_close(struct thr_target *target);
int thr_volume_resume(struct thr_target *target);
void thr_volume_suspend(struct thr_volume *volume);
/* A pool on the target's devices, with disks of its own. Returns an ERR_PTR on failure. */
struct thr_pool *thr_target_pool(struct thr_target *target);
/* Also waits for its blocks in flight, which must not land once another pool is open. */
void thr_target_free_pool(struct thr_pool *pool);
/* Makes an open pool the target's and the volume's. These two need pool_sem for writing. */
void thr_volume_adopt(struct thr_target *target, struct thr_pool *pool);
/* Tells the writers whose acknowledged writes to these regions are gone. */
void thr_volume_lose_writes(struct thr_volume *volume, unsigned long regions);

/* dm-thresher-outage.c */
int thr_outage_init(struct thr_volume *volume);
void thr_outage_exit(struct thr_volume *volume);
/*
 * For a bio that a lane would fail: takes it and returns true, if it is to have another
 * try. @block is scratch. Needs pool_sem.
 */
bool thr_outage_hold(struct thr_volume *volume, struct bio *bio, void *block);
/* Gives the held bios that try. Needs volume->lock, and does not sleep. */
void thr_outage_release(struct thr_volume *volume);
/* The worker's step while the pool is failed. Returns the time until the next. */
unsigned long thr_outage_step(struct thr_volume *volume);
/* What has been written without the pool, or NULL. It stays while outage.lock is held. */
struct thr_trail *thr_outage_trail(struct thr_volume *volume);
/* Once another pool is in place. Needs outage.lock, and pool_sem for writing. */
void thr_outage_end(struct thr_volume *volume);

/* dm-thresher-read.c and dm-thresher-write.c; the first seven do not sleep. */
void thr_read_queue(struct thr_volume *volume, struct bio *bio);
/* For one that has been queued before. Needs volume->lock. */
void thr_read_retry(struct thr_volume *volume, struct bio *bio);
void thr_write_queue(struct thr_volume *volume, struct bio *bio);
/* Counts a write as in flight, unless the gate is closed. */
bool thr_write_enter(struct thr_volume *volume);
void thr_write_leave(struct thr_volume *volume);
/* For every bio of the volume, as it ends. */
void thr_write_ended(struct thr_volume *volume, struct bio *bio, blk_status_t status);
/* Queues the bios of a list that is under volume->lock again. */
void thr_write_retry(struct thr_volume *volume, struct bio_list *list);
void thr_read_work(struct work_struct *work);
void thr_write_work(struct work_struct *work);
/* Holds back new writes and waits for the others. It stays closed only on success. */
int thr_gate_close(struct thr_volume *volume);
void thr_gate_open(struct thr_volume *volume);

/* dm-thresher-worker.c; the first three do not sleep. */
void thr_worker_wake(struct thr_volume *volume);
/* After a change that may leave work for later. */
void thr_worker_nudge(struct thr_volume *volume);
/* Lets the writes that wait for the worker try again. */
void thr_worker_release(struct thr_volume *volume);
void thr_worker_work(struct work_struct *work);

/* dm-thresher-power.c; the first two do not sleep. */
/* Is the system on its way to sleep or back? Then only work that writes wait for is done. */
bool thr_power_is_drowsy(void);
/* For map: must this bio fail? */
bool thr_power_refuses(struct thr_volume *volume, struct bio *bio);
/* After a change to the pool, before anyone learns of it. These two need pool_sem. */
void thr_power_commit(struct thr_volume *volume);
/* The same for a message. Returns what that is to return. */
int thr_power_end_message(struct thr_volume *volume, int result);
void thr_power_volume_init(struct thr_volume *volume);
void thr_power_volume_exit(struct thr_volume *volume);
int thr_power_init(void);
void thr_power_exit(void);

/* dm-thresher-status.c; these need pool_sem. */
void thr_status_info(struct thr_volume *volume, char *result, unsigned int maxlen);
/* Raises an event if there is news. */
void thr_status_notify(struct thr_volume *volume);

extern const char *const thr_mode_names[THR_MODE_AUTO + 1];

/* dm-thresher-message.c */
int thr_message(struct dm_target *ti, unsigned int argc, char **argv, char *result,
		unsigned int maxlen);

/* dm-thresher-shadow.c */
extern struct target_type thr_shadow_target;

#endif
