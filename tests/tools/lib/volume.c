// SPDX-License-Identifier: GPL-2.0-only
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "volume.h"

static const char *field(const char *text, const char *key)
{
	size_t length = strlen(key);
	const char *word = text;

	while (*word && *word != '\n') {
		if (!strncmp(word, key, length) && word[length] == '=')
			return word + length + 1;
		word += strcspn(word, "\n ");
		word += strspn(word, " ");
	}
	die("no %s in '%s'", key, text);
}

__u64 field_number(const char *text, const char *key)
{
	return strtoull(field(text, key), NULL, 10);
}

static bool has_flag(const char *line, const char *flag)
{
	const char *flags = field(line, "flags");

	return memmem(flags, strcspn(flags, "\n "), flag, strlen(flag));
}

static const char *next_line(const char *line)
{
	line += strcspn(line, "\n");
	return *line ? line + 1 : line;
}

int load_volume_table(const char *volume, __u64 sectors, const char *master,
		      const char *const *devices, const char *left_out, unsigned int chunk,
		      const char *mode)
{
	static const char *const words[] = { "", "pool_dev", "cold_dev" };
	unsigned int count = 2, used = 0;
	const char *first = NULL;
	char further[256] = "";

	for (unsigned int i = 0; i < COUNT(words); i++) {
		if (!devices[i] || devices[i] == left_out)
			continue;
		if (!first) {
			first = devices[i];
			continue;
		}
		used += snprintf(further + used, sizeof(further) - used, " %s %.64s", words[i],
				 devices[i]);
		count += 2;
	}
	return dm_activate(volume, true, sectors, "thresher", "%s %s %u %u mode %s%s", master,
			   first, chunk, count, mode, further);
}

bool master_is_complete(const char *volume)
{
	return !strncmp(field(dm_status(volume), "master"), "complete", strlen("complete"));
}

unsigned int list_snapshots(const char *volume, struct listed *list, unsigned int room)
{
	unsigned int count = 0;

	do {
		must(dm_message(volume, "list %llu", count ? list[count - 1].id + 1 : 0), "list");
		for (const char *line = dm_reply; *line; line = next_line(line)) {
			if (count == room)
				die("more than %u snapshots:\n%s", room, dm_reply);
			list[count++] = (struct listed){
				.id = field_number(line, "id"),
				.sectors = field_number(line, "sectors"),
				.rank = field_number(line, "rank"),
				.held = has_flag(line, "held"),
				.open = has_flag(line, "open"),
				.overlay = has_flag(line, "overlay"),
				.damaged = has_flag(line, "damaged"),
			};
		}
	} while (*dm_reply);
	return count;
}

const struct listed *find_listed(const struct listed *list, unsigned int count, __u64 id)
{
	for (unsigned int i = 0; i < count; i++)
		if (list[i].id == id)
			return &list[i];
	return NULL;
}

bool *list_changes(const char *volume, __u64 older, __u64 newer, __u64 sectors)
{
	bool *changed = allocate(sectors);
	__u64 from = 0;

	do {
		must(dm_message(volume, "changes %llu %llu %llu", older, newer, from), "changes");
		for (const char *line = dm_reply; *line; line = next_line(line)) {
			__u64 start = field_number(line, "start");
			__u64 count = field_number(line, "sectors");

			if (!count || start < from || start + count > sectors)
				die("changes from %llu of %llu sectors: %llu at %llu",
				    from, sectors, count, start);
			memset(changed + start, true, count);
			from = start + count;
		}
	} while (*dm_reply);
	return changed;
}

int open_shadow(const char *name, const char *volume, __u64 id, __u64 sectors, bool writable)
{
	int fd = dm_try_open(volume, false), error;
	struct stat node;

	if (fd < 0)
		return fd;
	must(fstat(fd, &node) ? -errno : 0, volume);
	close(fd);
	error = dm_activate(name, writable, sectors, "thresher-shadow", "%u:%u %llu%s",
			    major(node.st_rdev), minor(node.st_rdev), id,
			    writable ? " 1 writable" : "");
	return error ?: dm_try_open(name, writable);
}

void close_device(const char *name, int fd)
{
	close(fd);
	dm_remove(name);
}
