// SPDX-License-Identifier: GPL-2.0-only
/*
 * An ioctl can return only an error number. The targets log the cause, so the
 * kernel's log is read from where it ended before the call.
 */

#include <fcntl.h>
#include <libdevmapper.h>
#include <linux/major.h>
#include <stdarg.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "mapper.h"
#include "text.h"

#define CONTROL_MINOR 236

static int kernel_log = -1;
static char cause[512];
static u32 cookie;

static void ignore_log(int level, const char *file, int line, int error, const char *format, ...)
{
}

/*
 * Opening it loads dm-mod. The library would make it too, but fails for good if another
 * process is quicker, as another of udev's workers may be in the initramfs.
 */
static void make_control_node(void)
{
	mkdir(MAPPER_FOLDER, 0755);
	mknod(MAPPER_FOLDER "control", S_IFCHR | 0600, makedev(MISC_MAJOR, CONTROL_MINOR));
}

static struct dm_task *new_task(int type, const char *name)
{
	static bool ready;
	struct dm_task *task;

	if (!ready) {
		make_control_node();
		dm_log_with_errno_init(ignore_log);
		kernel_log = open("/dev/kmsg", O_RDONLY | O_NONBLOCK | O_CLOEXEC);
		ready = true;
	}
	*cause = '\0';
	task = dm_task_create(type);
	if (!task) {
		copy_text(cause, geteuid() ? "device-mapper needs root" :
			  "device-mapper is not available; is the dm-mod module loaded?",
			  sizeof(cause));
	} else if (name && !dm_task_set_name(task, name)) {
		copy_text(cause, "device-mapper does not take that name", sizeof(cause));
		dm_task_destroy(task);
		task = NULL;
	}
	return task;
}

/* The targets' own words say more than what the table's constructor reports. */
static void read_cause(dev_t dev)
{
	char record[8192], own[64], table[64];
	ssize_t length;

	snprintf(own, sizeof(own), ";device-mapper: thresher: %u:%u: ", major(dev), minor(dev));
	snprintf(table, sizeof(table), ";device-mapper: table: %u:%u: ", major(dev), minor(dev));
	while ((length = read(kernel_log, record, sizeof(record) - 1)) > 0) {
		const char *text;

		record[length] = '\0';
		record[strcspn(record, "\n")] = '\0';
		text = strstr(record, own);
		if (text) {
			copy_text(cause, text + strlen(own), sizeof(cause));
			continue;
		}
		text = strstr(record, table);
		if (text && !*cause) {
			char *number;

			text += strlen(table);
			if (starts_with(text, VOLUME_TARGET))
				text += strcspn(text, " ") + !!strchr(text, ' ');
			copy_text(cause, text, sizeof(cause));
			number = strstr(cause, " (-");
			if (number)
				*number = '\0';
		}
	}
}

static int run(struct dm_task *task, dev_t dev)
{
	int error;

	if (!task)
		return -EACCES;
	if (dev)
		lseek(kernel_log, 0, SEEK_END);
	if (dm_task_run(task))
		return 0;
	error = dm_task_get_errno(task);
	if (dev)
		read_cause(dev);
	return error > 0 ? -error : -EINVAL;
}

static int finish(struct dm_task *task, int r)
{
	if (task)
		dm_task_destroy(task);
	return r;
}

const char *mapper_cause(int error)
{
	return *cause ? cause : strerror(-error);
}

static const char *cure(int error)
{
	if (strstr(cause, "unknown target type"))
		return "The module does not load; see 'modprobe dm-thresher' and 'dkms status'.";
	if (error == -EACCES && geteuid())
		return "Run it as root.";
	if (error == -ENOSPC && !strstr(cause, "too small"))
		return "Delete snapshots, or add space with 'thresher extend'.";
	if (strstr(cause, "pool has failed"))
		return "Mend it and run 'thresher activate --reload', or see 'thresher abandon'.";
	if (error == -EBUSY && strstr(cause, "cannot freeze"))
		return "If it is frozen already, use --no-freeze, or 'freeze = no' for rotation.";
	if (error == -EILSEQ)
		return "See 'thresher scrub' while it is active, and 'thresher check' otherwise.";
	return *cause ? NULL : "The kernel's log may say more: see dmesg.";
}

int mapper_advise(int error)
{
	if (cure(error))
		print_advice("%s", cure(error));
	return status_of_errno(-error);
}

static int describe(int type, const char *name, struct mapping *mapping)
{
	struct dm_task *task = new_task(type, name);
	char *target = NULL, *line = NULL;
	uint64_t first, sectors = 0;
	struct dm_info info;
	int r = run(task, 0);

	if (!r && (!dm_task_get_info(task, &info) || !info.exists))
		r = -ENXIO;
	if (r)
		return finish(task, r);

	dm_get_next_target(task, NULL, &first, &sectors, &target, &line);
	copy_text(mapping->name, dm_task_get_name(task), sizeof(mapping->name));
	copy_text(mapping->uuid, dm_task_get_uuid(task) ?: "", sizeof(mapping->uuid));
	copy_text(mapping->target, target ?: "", sizeof(mapping->target));
	copy_text(mapping->line, line ?: "", sizeof(mapping->line));
	mapping->dev = makedev(info.major, info.minor);
	mapping->suspended = info.suspended;
	mapping->read_only = info.read_only;
	mapping->openers = info.open_count;
	mapping->sectors = sectors;
	return finish(task, 0);
}

int mapper_table(const char *name, struct mapping *mapping)
{
	return describe(DM_DEVICE_TABLE, name, mapping);
}

int mapper_status(const char *name, struct mapping *mapping)
{
	return describe(DM_DEVICE_STATUS, name, mapping);
}

int mapper_segments(const char *name, void (*visit)(const struct segment *segment, void *context),
		    void *context)
{
	struct dm_task *task = new_task(DM_DEVICE_TABLE, name);
	void *next = NULL;
	int r;

	/* So that a key is wiped from every buffer. */
	if (task)
		dm_task_secure_data(task);
	r = run(task, 0);
	while (!r) {
		char *target = NULL, *line = NULL;
		struct segment segment;
		uint64_t start, sectors;
		unsigned int high, low;

		next = dm_get_next_target(task, next, &start, &sectors, &target, &line);
		segment = (struct segment){
			start, sectors, .encrypted = target && !strcmp(target, "crypt"),
		};
		if (target && (segment.encrypted || !strcmp(target, "linear")) &&
		    sscanf(line, segment.encrypted ? "%*s %*s %*s %u:%u %llu" : "%u:%u %llu", &high,
			   &low, &segment.offset) == 3) {
			segment.dev = makedev(high, low);
			visit(&segment, context);
		}
		if (!next)
			break;
	}
	return finish(task, r);
}

static int by_name(const void *one, const void *other)
{
	return strverscmp(((const struct mapping *)one)->name,
			  ((const struct mapping *)other)->name);
}

int mapper_list(const char *target, struct mapping **mappings, size_t *count)
{
	struct dm_task *task = new_task(DM_DEVICE_LIST, NULL);
	int r = run(task, 0);
	struct dm_names *names = r ? NULL : dm_task_get_names(task);

	*mappings = NULL;
	*count = 0;
	while (names && names->dev) {
		struct mapping mapping;

		/* One that fails was removed meanwhile. */
		if (!mapper_table(names->name, &mapping) && !strcmp(mapping.target, target)) {
			*mappings = grow(*mappings, *count, sizeof(mapping));
			(*mappings)[(*count)++] = mapping;
		}
		names = names->next ? (struct dm_names *)((char *)names + names->next) : NULL;
	}
	if (*count)
		qsort(*mappings, *count, sizeof(**mappings), by_name);
	return finish(task, r);
}

int mapper_message(const struct mapping *mapping, char **reply, const char *format, ...)
{
	struct dm_task *task = new_task(DM_DEVICE_TARGET_MSG, mapping->name);
	va_list args;
	char *text;
	int r;

	va_start(args, format);
	r = vasprintf(&text, format, args);
	va_end(args);
	need(r < 0 ? NULL : text);
	if (task && (!dm_task_set_sector(task, 0) || !dm_task_set_message(task, text)))
		need(NULL);
	free(text);

	r = run(task, mapping->dev);
	if (!r && reply)
		*reply = need(strdup(dm_task_get_message_response(task) ?: ""));
	return finish(task, r);
}

/* Without udev, this is when the library makes and removes the nodes itself. */
void mapper_sync(void)
{
	dm_udev_wait(cookie);
	cookie = 0;
}

static int run_with_udev(struct dm_task *task, const struct mapping *mapping)
{
	u16 flags = !strcmp(mapping->target, VOLUME_TARGET) ||
		    starts_with(mapping->uuid, PARTITION_UUID_PREFIX) ? 0 :
		    DM_UDEV_DISABLE_DISK_RULES_FLAG | DM_UDEV_DISABLE_OTHER_RULES_FLAG;

	if (task && !dm_task_set_cookie(task, &cookie, flags)) {
		copy_text(cause, "cannot make a semaphore to wait for udev", sizeof(cause));
		return finish(task, -ENOLCK);
	}
	return finish(task, run(task, mapping->dev));
}

static int load(const struct mapping *mapping)
{
	struct dm_task *task = new_task(DM_DEVICE_RELOAD, mapping->name);

	if (task &&
	    (!dm_task_add_target(task, 0, mapping->sectors, mapping->target, mapping->line) ||
	     (mapping->read_only && !dm_task_set_ro(task))))
		need(NULL);
	return finish(task, run(task, mapping->dev));
}

int mapper_resume(const struct mapping *mapping)
{
	struct dm_task *task = new_task(DM_DEVICE_RESUME, mapping->name);

	/* For the suspend within a reload, which must not wait for writes to a full pool. */
	if (task) {
		dm_task_no_flush(task);
		dm_task_skip_lockfs(task);
	}
	return run_with_udev(task, mapping);
}

static int start(const struct mapping *mapping)
{
	int r = mapper_resume(mapping);

	mapper_sync();
	return r;
}

int mapper_reload(const struct mapping *mapping, const struct mapping *old)
{
	char refusal[sizeof(cause)];
	int r = load(mapping);

	if (r)
		return r;
	r = start(mapping);
	/* The old table is gone by now, and all I/O waits. */
	if (r) {
		copy_text(refusal, cause, sizeof(refusal));
		if (!load(old))
			start(old);
		copy_text(cause, refusal, sizeof(cause));
	}
	return r;
}

int mapper_suspend(const struct mapping *mapping, bool freeze)
{
	struct dm_task *task = new_task(DM_DEVICE_SUSPEND, mapping->name);

	if (task && !freeze)
		dm_task_skip_lockfs(task);
	return finish(task, run(task, mapping->dev));
}

int mapper_remove(const struct mapping *mapping, enum removal how)
{
	struct dm_task *task = new_task(DM_DEVICE_REMOVE, mapping->name);
	int r;

	if (task && how == REMOVE_RETRY)
		dm_task_retry_remove(task);
	if (task && how == REMOVE_WHEN_CLOSED)
		dm_task_deferred_remove(task);
	r = run_with_udev(task, mapping);
	mapper_sync();
	return r;
}

static int create_empty(struct mapping *mapping)
{
	struct dm_task *task = new_task(DM_DEVICE_CREATE, mapping->name);
	struct dm_info info;
	int r;

	if (task && *mapping->uuid && !dm_task_set_uuid(task, mapping->uuid))
		need(NULL);
	r = run(task, 0);
	if (!r && dm_task_get_info(task, &info))
		mapping->dev = makedev(info.major, info.minor);
	return finish(task, r);
}

int mapper_claim(struct mapping *mapping)
{
	int r = create_empty(mapping);

	return r && r != -EBUSY ? r : load(mapping);
}

int mapper_unclaim(const struct mapping *mapping)
{
	struct dm_task *task = new_task(DM_DEVICE_REMOVE, mapping->name);

	if (task)
		dm_task_retry_remove(task);
	return finish(task, run(task, 0));
}

/* In steps, because the log names a device by the number that the first gives it. */
int mapper_create(struct mapping *mapping)
{
	char refusal[sizeof(cause)];
	int r = create_empty(mapping);

	if (r)
		return r;
	r = load(mapping) ?: start(mapping);
	if (r) {
		copy_text(refusal, cause, sizeof(refusal));
		mapper_remove(mapping, REMOVE_RETRY);
		copy_text(cause, refusal, sizeof(cause));
	}
	return r;
}
