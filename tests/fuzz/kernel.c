// SPDX-License-Identifier: GPL-2.0-only
/* Arguments and devices as device-mapper treats them, and a volume that moves no bio. */

#include "fuzz.h"
#include "message.h"

#define DEVICES 64

static struct gendisk disks[DEVICES / 16];
static struct block_device bdevs[DEVICES];
static struct dm_dev devs[DEVICES];

struct target_type *volume_type;
struct thr_volume the_volume;

int kstrtouint(const char *text, unsigned int base, unsigned int *value)
{
	u64 wide;
	int r = kstrtoull(text, base, &wide);

	if (r || wide > UINT_MAX)
		return r ?: -ERANGE;
	*value = wide;
	return 0;
}

int match_string(const char *const *strings, size_t count, const char *string)
{
	while (count--)
		if (!strcmp(strings[count], string))
			return count;
	return -EINVAL;
}

int vscnprintf(char *to, size_t size, const char *format, va_list args)
{
	return size ? min_t(size_t, vsnprintf(to, size, format, args), size - 1) : 0;
}

int scnprintf(char *to, size_t size, const char *format, ...)
{
	va_list args;
	int length;

	va_start(args, format);
	length = vscnprintf(to, size, format, args);
	va_end(args);
	return length;
}

const char *dm_shift_arg(struct dm_arg_set *args)
{
	const char *word = args->argc ? *args->argv : NULL;

	dm_consume_args(args, !!word);
	return word;
}

void dm_consume_args(struct dm_arg_set *args, unsigned int count)
{
	require(count <= args->argc);
	args->argc -= count;
	args->argv += count;
}

int dm_read_arg_group(const struct dm_arg *arg, struct dm_arg_set *args, unsigned int *count,
		      char **error)
{
	if (args->argc && !kstrtouint(dm_shift_arg(args), 10, count) && *count >= arg->min &&
	    *count <= min(arg->max, args->argc))
		return 0;
	*error = arg->error;
	return -EINVAL;
}

int thr_parse_device(const char *text, dev_t *dev)
{
	unsigned int number;

	if (strncmp(text, "8:", 2) || kstrtouint(text + 2, 10, &number) || number >= DEVICES)
		return -ENODEV;
	*dev = makedev(8, number);
	return 0;
}

struct block_device *bdev_of(dev_t dev)
{
	struct block_device *bdev = &bdevs[minor(dev)];

	bdev->bd_dev = dev;
	bdev->bd_disk = bdev->bd_disk ?: &disks[minor(dev) / 16];
	bdev->read_only = minor(dev) == DEVICES - 1;
	return bdev;
}

/* Only the last disk is device-mapper's. */
struct mapped_device *dm_get_md(dev_t dev)
{
	static struct mapped_device mds[DEVICES];
	struct mapped_device *md = &mds[minor(dev)];

	if (dev < VOLUME_DEV)
		return NULL;
	md->disk.part0 = bdev_of(dev);
	md->disk.part0->bd_disk = &md->disk;
	return md;
}

int dm_get_device(struct dm_target *ti, const char *path, int mode, struct dm_dev **dev)
{
	dev_t number;
	int r = thr_parse_device(path, &number);

	if (r)
		return r;
	*dev = &devs[minor(number)];
	(*dev)->bdev = bdev_of(number);
	(*dev)->bdev->users++;
	snprintf((*dev)->name, sizeof((*dev)->name), "8:%u", minor(number));
	return 0;
}

void dm_put_device(struct dm_target *ti, struct dm_dev *dev)
{
	require(dev->bdev->users-- > 0);
}

int kernel_debts(void)
{
	int debts = the_volume.gate + the_volume.users + the_volume.pool_sem.readers +
		    the_volume.freeze_lock.held;
	unsigned int i;

	for (i = 0; i < DEVICES; i++)
		debts += abs(bdevs[i].users);
	return debts;
}

int dm_register_target(struct target_type *type)
{
	volume_type = type->message ? type : volume_type;
	return 0;
}

int thr_volume_attach(struct thr_target *target)
{
	target->volume = thr_volume_get(VOLUME_DEV);
	return 0;
}

void thr_volume_detach(struct thr_target *target)
{
	if (target->volume)
		thr_volume_put(target->volume);
}

struct thr_volume *thr_volume_get(dev_t dev)
{
	the_volume.users += dev == VOLUME_DEV;
	return dev == VOLUME_DEV ? &the_volume : NULL;
}

void thr_volume_put(struct thr_volume *volume)
{
	require(volume->users--);
}

void thr_lookout_begin(struct thr_lookout *lookout, struct thr_volume *volume)
{
}

int thr_lookout_end(struct thr_lookout *lookout, int result)
{
	return result;
}

int thr_errand_begin(struct thr_message *message, const char *what)
{
	mutex_lock(&message->volume->freeze_lock);
	return thr_refuse_if_suspended(message, -EBUSY, what);
}

int thr_errand_run(struct thr_message *message, enum thr_chore chore)
{
	require(message->volume->freeze_lock.held);
	return 0;
}

void thr_errand_end(struct thr_message *message)
{
	mutex_unlock(&message->volume->freeze_lock);
}

int thr_message_close_gate(struct thr_message *message)
{
	return thr_gate_close(message->volume);
}

int thr_gate_close(struct thr_volume *volume)
{
	volume->gate++;
	return 0;
}

void thr_gate_open(struct thr_volume *volume)
{
	require(volume->gate--);
}

int thr_volumes_init(void)
{
	return 0;
}

void thr_worker_wake(struct thr_volume *volume)
{
}

void thr_worker_release(struct thr_volume *volume)
{
}

void thr_power_commit(struct thr_volume *volume)
{
}

int thr_power_end_message(struct thr_volume *volume, int result)
{
	return result;
}
