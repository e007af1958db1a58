// SPDX-License-Identifier: GPL-2.0-only
#include <fcntl.h>
#include <stdarg.h>
#include <sys/sysmacros.h>

#include "dm.h"

#define SMALL_REQUEST	4096
#define LARGE_REQUEST	(256 * 1024)
#define TEXT_SIZE	1024

char dm_reply[LARGE_REQUEST];
unsigned int dm_reload_flags;

static union {
	struct dm_ioctl header;
	char bytes[LARGE_REQUEST];
} request;

/* Returns where the payload goes. */
static void *prepare(const char *name, unsigned int flags)
{
	memset(&request, 0, SMALL_REQUEST);
	request.header.version[0] = DM_VERSION_MAJOR;
	request.header.data_size = SMALL_REQUEST;
	request.header.data_start = sizeof(request.header);
	request.header.flags = flags;
	snprintf(request.header.name, DM_NAME_LEN, "%s", name);
	return request.bytes + sizeof(request.header);
}

static int call(unsigned long command)
{
	static int control = -1;

	if (control < 0)
		control = open("/dev/mapper/control", O_RDWR);
	must(control < 0 ? -errno : 0, "/dev/mapper/control");
	if (ioctl(control, command, &request))
		return -errno;
	return request.header.flags & DM_BUFFER_FULL_FLAG ? -ENOBUFS : 0;
}

int dm_command(unsigned long command, const char *name, unsigned int flags)
{
	prepare(name, flags);
	return call(command);
}

int dm_activate(const char *name, bool writable, __u64 sectors, const char *target,
		const char *format, ...)
{
	bool created = dm_command(DM_DEV_STATUS, name, 0) && !dm_command(DM_DEV_CREATE, name, 0);
	struct dm_target_spec *spec = prepare(name, writable ? 0 : DM_READONLY_FLAG);
	va_list args;
	int error;

	request.header.target_count = 1;
	spec->length = sectors;
	snprintf(spec->target_type, DM_MAX_TYPE_NAME, "%s", target);
	va_start(args, format);
	vsnprintf((char *)(spec + 1), TEXT_SIZE, format, args);
	va_end(args);

	error = call(DM_TABLE_LOAD);
	if (!error)
		error = dm_command(DM_DEV_SUSPEND, name, dm_reload_flags);
	if (error && created)
		dm_command(DM_DEV_REMOVE, name, 0);
	return error;
}

void dm_remove(const char *name)
{
	must(dm_command(DM_DEV_REMOVE, name, 0), "removing a device");
}

void dm_suspend(const char *name, unsigned int flags)
{
	must(dm_command(DM_DEV_SUSPEND, name, DM_SUSPEND_FLAG | flags), "suspending");
}

void dm_resume(const char *name)
{
	must(dm_command(DM_DEV_SUSPEND, name, 0), "resuming");
}

int dm_try_open(const char *name, bool writable)
{
	int error = dm_command(DM_DEV_STATUS, name, 0), fd;
	__u64 number = request.header.dev;
	char path[32];

	if (error)
		return error;
	snprintf(path, sizeof(path), "/dev/dm-%u", minor(number));
	fd = open(path, (writable ? O_RDWR : O_RDONLY) | O_DIRECT);
	if (fd < 0)
		return -errno;
	/* The number may have gone to another device in between. */
	if (!dm_command(DM_DEV_STATUS, name, 0) && request.header.dev == number)
		return fd;
	close(fd);
	return -ENXIO;
}

int dm_open(const char *name, bool writable)
{
	int fd = dm_try_open(name, writable);

	must(MIN(fd, 0), name);
	return fd;
}

static int send_message(const char *name, const char *text, unsigned int size)
{
	struct dm_target_msg *message = prepare(name, 0);

	snprintf(message->message, TEXT_SIZE, "%s", text);
	request.header.data_size = size;
	return call(DM_TARGET_MSG);
}

int dm_message(const char *name, const char *format, ...)
{
	char text[TEXT_SIZE];
	va_list args;
	int error;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);

	/* As libdevmapper does: again, with more room, if the reply did not fit. */
	error = send_message(name, text, SMALL_REQUEST);
	if (error == -ENOBUFS)
		error = send_message(name, text, LARGE_REQUEST);
	dm_reply[0] = '\0';
	if (!error && request.header.flags & DM_DATA_OUT_FLAG)
		snprintf(dm_reply, sizeof(dm_reply), "%s",
			 request.bytes + request.header.data_start);
	return error;
}

const char *dm_status(const char *name)
{
	must(dm_command(DM_TABLE_STATUS, name, DM_NOFLUSH_FLAG), "asking for the status");
	return request.bytes + request.header.data_start + sizeof(struct dm_target_spec);
}
