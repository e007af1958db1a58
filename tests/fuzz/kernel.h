/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Enough of the kernel for the targets' own source to compile in user space. It
 * stands in for compat.h and for each <linux/...> header, which the Makefile
 * leaves empty. kernel.c has the functions that do something.
 */
#ifndef THRESHER_FUZZ_KERNEL_H
#define THRESHER_FUZZ_KERNEL_H
#define DM_THRESHER_COMPAT_H

#include <stdarg.h>
#include <strings.h>
#include <sys/sysmacros.h>

#include "env.h"

#define __init
#define __exit
#define THIS_MODULE		NULL
#define MODULE_DESCRIPTION(text)
#define MODULE_ALIAS(text)
#define MODULE_LICENSE(text)
#define module_init(function)	int (*const init_module)(void) = function
#define module_exit(function)	void (*const exit_module)(void) = function
#define STRINGIFY(text)		#text
#define __stringify(text)	STRINGIFY(text)
#define MAJOR			major
#define MINOR			minor
#define SZ_4M			0x400000
#define jiffies			0UL
#define HZ			100

#define kstrtou64		kstrtoull
int kstrtouint(const char *text, unsigned int base, unsigned int *value);
int match_string(const char *const *strings, size_t count, const char *string);
int vscnprintf(char *to, size_t size, const char *format, va_list args);
__printf(3, 4) int scnprintf(char *to, size_t size, const char *format, ...);

/* There is one thread, and no bio. */
struct work_struct {};
struct delayed_work {};
struct bio_set {};
struct bio_list {};
struct rw_semaphore { int readers; };

#define atomic_t			int
#define wait_queue_head_t		int
#define blk_status_t			int
#define down_read(semaphore)		((semaphore)->readers++)
#define up_read(semaphore)		((semaphore)->readers--)
#define __rcu
#define rcu_read_lock()			((void)0)
#define rcu_read_unlock()		((void)0)
#define rcu_dereference(pointer)	(pointer)
#define memalloc_noio_save()		0
#define memalloc_noio_restore(flags)	((void)(flags))

enum { REQ_OP_READ, REQ_OP_WRITE, REQ_OP_DISCARD, REQ_OP_WRITE_ZEROES };
enum { REQ_POLLED = 0x100, REQ_PREFLUSH = 0x200, REQ_META = 0x400, REQ_FUA = 0x800 };
enum { THR_MODE_READ = 1, THR_MODE_WRITE };

struct bio {
	struct {
		u64 bi_sector;
	} bi_iter;
	unsigned int bi_opf;
};

#define bio_op(bio)			((bio)->bi_opf)
#define bio_sectors(bio)		((void)(bio), 0U)
#define bio_endio(bio)			abort()
#define bio_set_dev(bio, bdev)		abort()
#define dm_accept_partial_bio(bio, size) abort()
#define dm_per_bio_data(bio, size)	(abort(), NULL)

struct gendisk {
	struct block_device *part0;
};

struct block_device {
	dev_t bd_dev;
	struct gendisk *bd_disk;
	bool read_only;
	int users;
};

struct queue_limits {
	unsigned int logical_block_size, physical_block_size, io_min, discard_granularity;
	unsigned int max_discard_sectors, max_hw_discard_sectors;
};

#define bdev_is_zoned(bdev)		false
#define bdev_read_only(bdev)		((bdev)->read_only)
#define bdev_is_partition(bdev)		(minor((bdev)->bd_dev) % 16 != 0)
#define bdev_max_discard_sectors(bdev)	((void)(bdev), 0)
#define disk_devt(disk)			((disk)->part0->bd_dev)
#define set_disk_ro(disk, value)	((void)0)
#define blk_set_stacking_limits(limits)	((void)0)
#define devcgroup_check_permission(...)	0
#define thr_gendisk_open(disk)		((disk)->part0->users++, 0)
#define thr_gendisk_release(disk)	((disk)->part0->users--)

#define DM_NAME "device-mapper"

enum { DM_MAPIO_SUBMITTED, DM_MAPIO_REMAPPED, DM_MAPIO_KILL, DM_ENDIO_DONE, DM_TARGET_SINGLETON };
enum status_type { STATUSTYPE_INFO, STATUSTYPE_TABLE, STATUSTYPE_IMA };

#define status_type_t enum status_type
#define DMEMIT(...) (sz += sz >= maxlen ? 0 : scnprintf(result + sz, maxlen - sz, __VA_ARGS__))

struct mapped_device {
	struct gendisk disk;
};

struct dm_dev {
	struct block_device *bdev;
	char name[16];
};

struct dm_target {
	struct mapped_device *table;
	u64 len;
	void *private;
	char *error;
	unsigned int per_io_data_size, num_flush_bios, num_discard_bios, num_write_zeroes_bios;
	bool flush_supported, discards_supported, limit_swap_bios;
};

#define dm_table_get_md(table)		(table)
#define dm_table_get_mode(table)	(THR_MODE_READ | THR_MODE_WRITE)
#define dm_table_device_name(table)	"table"
#define dm_table_event(table)		((void)0)
#define dm_disk(md)			(&(md)->disk)
#define dm_put(md)			((void)(md))

struct mapped_device *dm_get_md(dev_t dev);

typedef int (*iterate_devices_callout_fn)(struct dm_target *ti, struct dm_dev *dev, u64 start,
					  u64 length, void *data);

struct target_type {
	const char *name;
	unsigned int version[3], features;
	int (*ctr)(struct dm_target *ti, unsigned int argc, char **argv);
	void (*dtr)(struct dm_target *ti);
	void (*status)(struct dm_target *ti, enum status_type type, unsigned int flags,
		       char *result, unsigned int maxlen);
	int (*message)(struct dm_target *ti, unsigned int argc, char **argv, char *result,
		       unsigned int maxlen);
	void *module, *map, *end_io, *presuspend, *presuspend_undo, *postsuspend, *preresume;
	void *resume, *iterate_devices, *io_hints;
};

struct dm_arg_set {
	unsigned int argc;
	char **argv;
};

struct dm_arg {
	unsigned int min, max;
	char *error;
};

const char *dm_shift_arg(struct dm_arg_set *args);
void dm_consume_args(struct dm_arg_set *args, unsigned int count);
int dm_read_arg_group(const struct dm_arg *arg, struct dm_arg_set *args, unsigned int *count,
		      char **error);
int dm_get_device(struct dm_target *ti, const char *path, int mode, struct dm_dev **dev);
void dm_put_device(struct dm_target *ti, struct dm_dev *dev);
int dm_register_target(struct target_type *type);
void dm_unregister_target(struct target_type *type);

/* For the fuzzer. The devices are 8:0 to 8:63, of which 8:63 is read-only. */
#define VOLUME_DEV makedev(8, 48)

extern int (*const init_module)(void);
extern struct target_type *volume_type;
extern struct thr_volume the_volume;

struct block_device *bdev_of(dev_t dev);
/* Opens, errands and closed gates that have not been undone. */
int kernel_debts(void);

#endif
