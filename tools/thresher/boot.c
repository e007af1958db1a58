// SPDX-License-Identifier: GPL-2.0-only
/*
 * The initramfs has a copy of the records, to guard the masters by. LVM has a
 * filter for the links in /dev/thresher, which udev gives to all that would be a
 * duplicate of a physical volume. Neither is touched under THRESHER_ROOT.
 */

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <unistd.h>

#include "boot.h"
#include "commands.h"
#include "members.h"

#define LVM_LOCAL	"/etc/lvm/lvmlocal.conf"
/* LVM puts a filter in this file before the one in lvm.conf; a global_filter would replace it. */
#define LVM_FILTER	"devices { filter = [ \"r|^/dev/thresher/|\" ] } # added by thresher(8)\n"
#define STATE		"initramfs"

/* Free it. A file that cannot be read is empty. */
static char *read_all(const char *path)
{
	FILE *file = fopen(path, "re");
	char *text = NULL;
	size_t size = 0;

	if (!file || getdelim(&text, &size, '\0', file) < 0) {
		free(text);
		text = zalloc(1);
	}
	if (file)
		fclose(file);
	return text;
}

/* What tells each master. Free it. */
static char *describe_masters(void)
{
	struct names names = {};
	char *text = zalloc(1);
	size_t i;

	names_add_files(&names, FILE_RECORD);
	for (i = 0; i < names.count; i++) {
		struct record record = {};
		char *longer;

		record_load(names.names[i], &record);
		longer = format_text("%s%s %s\n", text, names.names[i],
				     *record.master_uuid ? record.master_uuid : record.master);
		free(text);
		text = longer;
	}
	free(names.names);
	return text;
}

/* Of two in one file, LVM would take only the last. */
static bool has_filter(const char *text)
{
	char *copy = need(strdup(text)), *line, *word;
	bool found = false;

	for (line = strtok(copy, "\n"); line; line = strtok(NULL, "\n")) {
		line[strcspn(line, "#")] = '\0';
		for (word = line; (word = strstr(word, "filter")); word++)
			found |= word == line || word[-1] != '_';
	}
	free(copy);
	return found;
}

static int update_lvm(bool wanted)
{
	char *text = read_all(LVM_LOCAL), *line = strstr(text, LVM_FILTER), *changed = NULL;
	size_t length = strlen(text);
	struct stat info;
	int r = 0;

	if (wanted && !strstr(text, "/dev/thresher/") && !has_filter(text))
		changed = format_text("%s%s" LVM_FILTER, text,
				      length && text[length - 1] != '\n' ? "\n" : "");
	else if (!wanted && line && (line == text || line[-1] == '\n'))
		changed = format_text("%.*s%s", (int)(line - text), text,
				      line + strlen(LVM_FILTER));
	if (changed && !stat(LVM_LOCAL, &info) && (size_t)info.st_size == length) {
		char *path = realpath(LVM_LOCAL, NULL);

		r = path_write(path ?: LVM_LOCAL, changed, info.st_mode & 0777);
		free(path);
	}
	free(changed);
	free(text);
	return r;
}

bool boot_has_hook(void)
{
	return !access("/etc/initramfs-tools/update-initramfs.conf", F_OK) &&
	       (!access("/usr/share/initramfs-tools/hooks/thresher", X_OK) ||
		!access("/etc/initramfs-tools/hooks/thresher", X_OK));
}

/* The state is written last, so that a run that is killed is made up for. */
static int update_initramfs(bool always)
{
	char *wanted = describe_masters(), *built = read_all(FILE_PATH(FILE_STATE, STATE));
	int r = 0;

	if (boot_has_hook() && (strcmp(wanted, built) != 0 || (always && *wanted))) {
		if (run_program(false, "update-initramfs", "-u", "-k", "all", NULL)) {
			r = advise(fail(STATUS_FAILED, "cannot bring the initramfs up to date"),
				   "Until it is, LVM and md may start on a bare master at boot. Mend the cause, and run 'thresher update-boot'.");
			file_write(MARK_FAILED, STATE, "");
		} else {
			file_remove(MARK_FAILED, STATE);
			r = *wanted ? file_write(FILE_STATE, STATE, wanted) :
				      file_remove(FILE_STATE, STATE);
		}
	}
	free(wanted);
	free(built);
	return r;
}

enum job { LVM = 1, INITRAMFS = 2, ALWAYS = 4 };

static int update(unsigned int jobs)
{
	struct names names = {};
	int lock, r;

	if (*files_root())
		return 0;
	r = lock_take(LOCK_STATE, STATE, true, &lock);
	if (r)
		return r;
	names_add_files(&names, FILE_RECORD);
	if (jobs & LVM)
		r = update_lvm(names.count);
	if (jobs & INITRAMFS)
		r = update_initramfs(jobs & ALWAYS) ?: r;
	free(names.names);
	close(lock);
	return r;
}

void boot_update_lvm(void)
{
	update(LVM);
}

/* With the filter, of which the initramfs has a copy too. */
void boot_update_initramfs(void)
{
	update(LVM | INITRAMFS);
}

void boot_catch_up(void)
{
	if (!geteuid() && boot_has_hook() && !file_exists(MARK_FAILED, STATE))
		update(LVM | INITRAMFS);
}

/* The files of modules are listed at the starts of lines. */
static bool lists_module(const char *folder, const char *list, bool as_file)
{
	char *path = format_text("%s/%s", folder, list), *text = read_all(path), *line;
	bool found = false;

	for (line = strtok(text, "\n"); line && !found; line = strtok(NULL, "\n")) {
		line[strcspn(line, ":")] = '\0';
		if (!strstr(line, "/dm-thresher.ko"))
			continue;
		free(path);
		path = format_text("%s/%s", folder, line);
		found = !as_file || !access(path, F_OK);
	}
	free(text);
	free(path);
	return found;
}

bool boot_lacks_module(char release[NAME_MAX])
{
	char *pattern = format_text("%s/boot/vmlinu[xz]-[0-9]*", files_root()), *folder;
	glob_t found = {};
	bool lacks;
	size_t i;

	*release = '\0';
	glob(pattern, 0, NULL, &found);
	for (i = 0; i < found.gl_pathc; i++) {
		const char *version = strchr(strrchr(found.gl_pathv[i], '/'), '-') + 1;

		if (!strstr(version, ".old") && !strstr(version, ".dpkg-") &&
		    strverscmp(version, release) > 0)
			copy_text(release, version, NAME_MAX);
	}
	globfree(&found);
	free(pattern);

	folder = format_text("%s/lib/modules/%s", files_root(), release);
	lacks = *release && !lists_module(folder, "modules.dep", true) &&
		!lists_module(folder, "modules.builtin", false);
	free(folder);
	return lacks;
}

static int refresh_one(const struct args *args, const char *name, void *unused)
{
	struct volume volume;
	bool active;
	int lock, r = lock_take(LOCK_TABLE, name, true, &lock);

	if (r)
		return r;
	r = volume_try(name, &volume, &active) ?: (active ? record_refresh(&volume) : 0);
	close(lock);
	return r;
}

static int update_boot(const struct args *args)
{
	int r;

	if (*files_root())
		return fail(STATUS_USAGE, "in place of THRESHER_ROOT, run this in a chroot");
	r = access("/sys/module/dm_thresher", F_OK) ? 0 :
	    visit_volumes(args, false, refresh_one, NULL);
	return update(LVM | INITRAMFS | ALWAYS) ?: r;
}

const struct command update_boot_command = {
	"update-boot", "", "tell the initramfs and LVM which disks are masters",
	"create and remove do it. It is for when they failed to, or a record was edited.",
	0, 0, NULL, update_boot,
};
