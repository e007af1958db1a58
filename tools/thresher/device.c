// SPDX-License-Identifier: GPL-2.0-only
/* Block devices, through sysfs, libblkid and libmount, and by their first blocks. */

#include <blkid/blkid.h>
#include <fcntl.h>
#include <glob.h>
#include <libmount/libmount.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "block.h"
#include "guard.h"
#include "mapper.h"
#include "stack.h"

/* Up to a pool's journal, so that no old superblock is left. */
#define WIPE_BYTES ((size_t)THR_JOURNAL_START * THR_BLOCK_SIZE)

char *sysfs_path(char *path, dev_t dev, const char *name)
{
	snprintf(path, SPEC_SIZE, "/sys/dev/block/%u:%u/%s", major(dev), minor(dev), name);
	return path;
}

bool read_line(const char *path, char *value, size_t size)
{
	FILE *file = fopen(path, "re");
	bool ok = file && fgets(value, (int)size, file);

	if (file)
		fclose(file);
	value[ok ? strcspn(value, "\n") : 0] = '\0';
	return ok;
}

bool device_attribute(dev_t dev, const char *name, char *value, size_t size)
{
	return read_line(SYSFS_PATH(dev, name), value, size);
}

dev_t device_number(const char *text)
{
	unsigned int high, low;

	return text && sscanf(text, "%u:%u", &high, &low) == 2 ? makedev(high, low) : 0;
}

static dev_t node_number(const char *path)
{
	struct stat info;

	if (stat(path, &info))
		return 0;
	errno = ENOTBLK;
	return S_ISBLK(info.st_mode) ? info.st_rdev : 0;
}

static char *kernel_path(char *path, dev_t dev)
{
	char *folder = realpath(SYSFS_PATH(dev, ""), NULL), *c;

	if (folder)
		snprintf(path, SPEC_SIZE, "/dev/%s", strrchr(folder, '/') + 1);
	else
		snprintf(path, SPEC_SIZE, "/dev/block/%u:%u", major(dev), minor(dev));
	free(folder);
	while ((c = strchr(path, '!')))
		*c = '/';
	return path;
}

char *device_path(char *path, dev_t dev)
{
	char name[MAPPER_NAME_SIZE];

	if (device_attribute(dev, "dm/name", name, sizeof(name))) {
		snprintf(path, SPEC_SIZE, MAPPER_FOLDER "%s", name);
		if (node_number(path) == dev)
			return path;
	}
	return kernel_path(path, dev);
}

int device_open(dev_t dev, int flags)
{
	const char *path = DEVICE_PATH(dev);

	if (node_number(path) == dev)
		return open(path, flags | O_CLOEXEC);
	errno = ENODEV;
	return -1;
}

dev_t device_resolve(const char *spec)
{
	char *path;
	dev_t dev;

	if (*spec == '/' || !strchr(spec, '='))
		return node_number(spec);
	path = blkid_evaluate_tag(spec, NULL, NULL);
	errno = ENOENT;
	dev = path ? node_number(path) : 0;
	free(path);
	return dev;
}

int device_lookup(const char *spec, dev_t *dev)
{
	*dev = device_resolve(spec);
	if (*dev)
		return 0;
	if (errno == ENOTBLK)
		return advise(fail(STATUS_USAGE, "%s is not a block device", spec),
			      "To use a file, attach it with losetup first.");
	return fail_errno("cannot find the device %s", spec);
}

static bool close_with(int fd, bool result)
{
	int error = errno;

	if (fd >= 0)
		close(fd);
	errno = error;
	return result;
}

bool device_geometry(dev_t dev, struct geometry *geometry)
{
	int fd = device_open(dev, O_RDONLY), read_only = 0;
	bool ok = fd >= 0 && !ioctl(fd, BLKGETSIZE64, &geometry->bytes) &&
		  !ioctl(fd, BLKSSZGET, &geometry->sector_size) && !ioctl(fd, BLKROGET, &read_only);

	geometry->read_only = read_only;
	return close_with(fd, ok);
}

static blkid_probe new_probe(int fd)
{
	blkid_probe probe = need(blkid_new_probe());

	/* What a volume writes to its master goes past the master's own cache. */
	posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
	blkid_probe_set_device(probe, fd, 0, 0);
	blkid_probe_enable_partitions(probe, 1);
	return probe;
}

static void copy_value(blkid_probe probe, const char *name, char *value, size_t size)
{
	const char *found = "";

	blkid_probe_lookup_value(probe, name, &found, NULL);
	copy_text(value, found, size);
}

bool device_content(dev_t dev, struct content *content)
{
	int fd = device_open(dev, O_RDONLY), r;
	char usage[TEXT_SIZE], *c;
	blkid_probe probe;

	*content = (struct content){};
	if (fd < 0)
		return false;
	probe = new_probe(fd);
	blkid_probe_set_partitions_flags(probe, BLKID_PARTS_ENTRY_DETAILS);
	blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_DEFAULT | BLKID_SUBLKS_USAGE);
	r = blkid_do_safeprobe(probe);
	copy_value(probe, "USAGE", usage, sizeof(usage));
	content->mountable = !strcmp(usage, "filesystem");
	copy_value(probe, "TYPE", content->type, sizeof(content->type));
	copy_value(probe, "UUID", content->uuid, sizeof(content->uuid));
	if (!*content->uuid)
		copy_value(probe, "PTUUID", content->uuid, sizeof(content->uuid));
	copy_value(probe, "PTTYPE", content->partitions, sizeof(content->partitions));
	copy_value(probe, "PART_ENTRY_UUID", content->partuuid, sizeof(content->partuuid));
	if (r == -2)
		copy_text(content->type, "several signatures", sizeof(content->type));
	blkid_free_probe(probe);

	/* Some formats have free text there, and it goes into a record. */
	for (c = content->uuid; *c; c++)
		if (!isalnum((unsigned char)*c) && !strchr("-:.", *c))
			*c = '_';
	errno = EIO;
	return close_with(fd, r != -1);
}

void *direct_buffer(size_t size)
{
	return memset(need(aligned_alloc(DIRECT_ALIGN, size)), 0, size);
}

bool device_label(dev_t dev, struct label *label)
{
	struct thr_disk_descriptor *descriptor = direct_buffer(THR_BLOCK_SIZE);
	int fd = device_open(dev, O_RDONLY | O_DIRECT);
	bool ok = fd >= 0 && pread(fd, descriptor, THR_BLOCK_SIZE, 0) > 0;
	u32 shift = le32_to_cpu(descriptor->chunk_shift);

	*label = (struct label){
		.blank = ok && is_zero(descriptor, THR_BLOCK_SIZE),
		.pool = le64_to_cpu(descriptor->header.magic) == THR_MAGIC,
		.index = le32_to_cpu(descriptor->index) % MAX_MEMBERS,
		.chunk = SECTOR_BYTES << min_t(u32, shift, THR_MAX_CHUNK_SHIFT),
	};
	memcpy(label->uuid, descriptor->header.uuid, UUID_SIZE);
	free(descriptor);
	return close_with(fd, ok);
}

void device_checkpoint(dev_t dev, struct checkpoint *newest)
{
	struct thr_disk_super *super = direct_buffer(THR_BLOCK_SIZE);
	struct label label;
	int fd = device_label(dev, &label) ? device_open(dev, O_RDONLY | O_DIRECT) : -1;
	unsigned int copy;

	for (copy = 0; fd >= 0 && copy < 2; copy++) {
		off_t block = THR_SUPER_BLOCK(copy);

		if (pread(fd, super, THR_BLOCK_SIZE, block * THR_BLOCK_SIZE) != THR_BLOCK_SIZE ||
		    thr_block_fault(super, label.uuid, THR_KIND_SUPER,
				    thr_address(label.index, block)) ||
		    le64_to_cpu(super->header.generation) <= newest->generation)
			continue;
		newest->generation = le64_to_cpu(super->header.generation);
		newest->sectors = le64_to_cpu(super->sectors);
		newest->unclean = !(le32_to_cpu(super->flags) & THR_SUPER_CLEAN);
	}
	free(super);
	close_with(fd, true);
}

int device_wipe(dev_t dev, int fd)
{
	blkid_probe probe = new_probe(fd);
	void *zeroes = zalloc(WIPE_BYTES);
	bool ok = true;
	int r;

	blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
	blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
	while (ok && !blkid_do_probe(probe))
		ok = !blkid_do_wipe(probe, 0);
	ok = ok && pwrite(fd, zeroes, WIPE_BYTES, 0) > 0 && !fsync(fd);
	r = ok ? 0 : fail_errno("cannot erase %s", DEVICE_PATH(dev));
	/* So that the partitions of an erased table go away. Most devices have none. */
	ioctl(fd, BLKRRPART);
	blkid_free_probe(probe);
	free(zeroes);
	return r;
}

char *device_mount_point(dev_t dev)
{
	struct libmnt_table *table = mnt_new_table_from_file("/proc/self/mountinfo");
	struct libmnt_iter *iter = need(mnt_new_iter(MNT_ITER_BACKWARD));
	struct libmnt_fs *fs;
	char *target = NULL;

	while (table && !target && !mnt_table_next_fs(table, iter, &fs)) {
		const char *source = mnt_fs_get_srcpath(fs) ?: "";

		/* btrfs has device numbers of its own. */
		if (mnt_fs_get_devno(fs) == dev ||
		    (starts_with(source, "/dev/") && !major(mnt_fs_get_devno(fs)) &&
		     node_number(source) == dev))
			target = need(strdup(mnt_fs_get_target(fs)));
	}
	mnt_free_iter(iter);
	mnt_unref_table(table);
	return target;
}

static int explain_busy(dev_t dev)
{
	char *target = device_mount_point(dev);
	const char *path = DEVICE_PATH(dev);
	dev_t holder = device_holder(dev);
	char name[VOLUME_NAME_SIZE];

	if (target) {
		complain("", "%s is mounted at %s", path, target);
		print_advice("Unmount it first.");
	} else if (holder) {
		complain("", "%s is in use by %s", path, DEVICE_PATH(holder));
	} else if (device_is_guarded(device_parent(dev) ?: dev, name)) {
		complain("", "%s is guarded for the inactive volume %s", path, name);
		print_advice("'thresher deactivate %s' hands it back.", name);
	} else {
		complain("", "%s is in use", path);
		print_advice("It, or a partition of it, may be swap, mounted in another");
		print_advice("namespace, or open in a program; see lsblk and fuser.");
	}
	free(target);
	return STATUS_BUSY;
}

int device_claim(dev_t dev, int flags, int *fd)
{
	*fd = device_open(dev, flags | O_EXCL);
	if (*fd >= 0)
		return 0;
	return errno == EBUSY ? explain_busy(dev) : fail_errno("cannot open %s", DEVICE_PATH(dev));
}

int device_check_unused(dev_t dev)
{
	int fd, r = device_claim(dev, O_RDONLY, &fd);

	if (!r)
		close(fd);
	return r;
}

bool device_is_claimed(dev_t dev)
{
	int fd = device_open(dev, O_RDONLY | O_EXCL);

	return close_with(fd, fd < 0);
}

static bool find_link(dev_t dev, const char *pattern, char *spec)
{
	bool linked = false;
	glob_t found = {};
	size_t i;

	glob(pattern, 0, NULL, &found);
	/* LVM's link follows the content, and so moves to the volume. */
	for (i = 0; !linked && i < found.gl_pathc; i++)
		linked = node_number(found.gl_pathv[i]) == dev &&
			 !strstr(found.gl_pathv[i], "/lvm-pv-uuid-") &&
			 !strpbrk(found.gl_pathv[i], " \t\r\n") &&
			 copy_text(spec, found.gl_pathv[i], SPEC_SIZE);
	globfree(&found);
	return linked;
}

bool name_is_stable(const char *spec)
{
	return starts_with(spec, "/dev/disk/by-id/") || starts_with(spec, MAPPER_FOLDER) ||
	       starts_with(spec, "PARTUUID=");
}

bool device_stable_name(dev_t dev, char *spec)
{
	static const char *const best_first[] = {
		"/dev/disk/by-id/[dm][md]-uuid-*", "/dev/disk/by-id/wwn-*",
		"/dev/disk/by-id/nvme-eui.*", "/dev/disk/by-id/*", "/dev/mapper/*",
	};
	struct content content;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(best_first); i++)
		if (find_link(dev, best_first[i], spec))
			return true;
	if (device_content(dev, &content) && *content.partuuid) {
		snprintf(spec, SPEC_SIZE, "PARTUUID=%s", content.partuuid);
		if (device_resolve(spec) == dev)
			return true;
	}
	if (!find_link(dev, "/dev/disk/by-path/*", spec))
		kernel_path(spec, dev);
	return false;
}

void device_announce(dev_t dev)
{
	if (!access("/run/udev/control", F_OK))
		run_program(false, "udevadm", "trigger", "--quiet", "--settle", "--action=change",
			    "--parent-match", SYSFS_PATH(dev, ""), NULL);
}
