// SPDX-License-Identifier: GPL-2.0-only
/*
 * The thresher command: finds the subcommand, parses its options, and prints
 * help. The shell's completion reads that help, so keep its layout.
 */

#include <fcntl.h>
#include <getopt.h>
#include <time.h>
#include <unistd.h>

#include "commands.h"
#include "progress.h"

#ifndef VERSION
#define VERSION "unknown"
#endif

#define MAX_FLAGS	16
#define FIRST_FLAG	256	/* what getopt returns for a long option, plus its index */

#define COMMANDS(...)	((const struct command *const[]){ __VA_ARGS__, NULL })

static const struct group {
	const char *title;	/* NULL for those that only other programs run */
	const struct command *const *commands;
} groups[] = {
	{ "Volumes", COMMANDS(&create_command, &status_command, &extend_command, &set_command,
			      &activate_command, &deactivate_command, &remove_command,
			      &update_boot_command) },
	{ "Snapshots", COMMANDS(&snapshot_command, &list_command, &delete_command, &hold_command,
				&release_command, &rank_command, &rotate_command, &usage_command,
				&changes_command) },
	{ "Getting data back", COMMANDS(&mount_command, &umount_command, &open_command,
					&close_command, &reset_command, &restore_command) },
	{ "Backup", COMMANDS(&send_command, &receive_command, &verify_command,
			     &mark_sent_command) },
	{ "Upkeep", COMMANDS(&scrub_command, &drain_command, &settle_command, &evacuate_command,
			     &abandon_command) },
	{ "Pools that are not in use", COMMANDS(&check_command, &repair_command, &export_command,
						&dump_command) },
	{ NULL, COMMANDS(&udev_command) },
};

/* What the same thing is called in LVM, snapper, restic and ZFS. */
static const char *const synonyms[][2] = {
	{ "ls", "list" }, { "snapshots", "list" }, { "snap", "snapshot" }, { "rm", "delete" },
	{ "destroy", "delete" }, { "forget", "delete" }, { "rollback", "restore" },
	{ "merge", "restore" }, { "diff", "changes" }, { "unmount", "umount" },
	{ "recv", "receive" }, { "prune", "rotate" }, { "cleanup", "rotate" },
	{ "resize", "extend" }, { "pvmove", "evacuate" }, { "fsck", "check" }, { "init", "create" },
};

static void print_overview(FILE *out)
{
	const struct command *const *command;
	const struct group *group;

	fputs("Usage: thresher COMMAND [OPTION...] [OPERAND...]\n\n"
	      "Snapshots of an existing disk. NAME is a volume, SNAP a snapshot's name or id.\n",
	      out);
	for (group = groups; group->title; group++) {
		fprintf(out, "\n%s:\n", group->title);
		for (command = group->commands; *command; command++)
			fprintf(out, "  %-11s %s\n", (*command)->name, (*command)->summary);
	}
	fputs("\nSee 'thresher COMMAND --help', and 'man thresher' for exit codes and files.\n",
	      out);
}

static void print_help(const struct command *command)
{
	const struct flag *flag = command->flags;

	printf("Usage: thresher %s%s %s\n\n%c%s.\n", command->name, flag ? " [OPTION...]" : "",
	       command->operands, toupper(*command->summary), command->summary + 1);
	if (command->details)
		printf("%s\n", command->details);
	if (flag)
		puts("\nOptions:");
	for (; flag && flag->name; flag++) {
		const char letter[] = { '-', flag->letter, ',', '\0' };
		int used = printf("  %3s --%s %s", flag->letter ? letter : "", flag->name,
				  flag->value ?: "");

		printf("%*s%s\n", max(26 - used, 1), "", flag->help);
	}
}

static const struct command *find_command(const char *name)
{
	const struct command *const *command;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(groups); i++)
		for (command = groups[i].commands; *command; command++)
			if (!strcmp((*command)->name, name))
				return *command;
	return NULL;
}

static int unknown_command(const char *name)
{
	int r = fail(STATUS_USAGE, "there is no command '%s'", name);
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(synonyms); i++)
		if (!strcmp(name, synonyms[i][0]))
			return advise(r, "Did you mean 'thresher %s'?", synonyms[i][1]);
	return advise(r, "'thresher --help' lists them.");
}

static int bad_usage(const struct command *command, const char *problem, const char *word)
{
	return advise(fail(STATUS_USAGE, "%s%s", problem, word),
		      "Usage: thresher %s %s; see 'thresher %s --help'.", command->name,
		      command->operands, command->name);
}

static void describe_flags(const struct flag *flags, struct option *options, char *letters)
{
	int i;

	letters = stpcpy(letters, ":h");
	for (i = 0; flags && flags[i].name; i++) {
		assert(i < MAX_FLAGS);
		options[i] =
			(struct option){ flags[i].name, !!flags[i].value, NULL, FIRST_FLAG + i };
		if (flags[i].letter)
			letters += sprintf(letters, "%c%s", flags[i].letter,
					   flags[i].value ? ":" : "");
	}
	options[i] = (struct option){ "help", no_argument, NULL, 'h' };
}

static const struct flag *find_flag(const struct flag *flags, int code)
{
	if (code >= FIRST_FLAG)
		return &flags[code - FIRST_FLAG];
	while (flags->letter != code)
		flags++;
	return flags;
}

static int run(const struct command *command, int argc, char **argv, struct args *args)
{
	struct option options[MAX_FLAGS + 2] = {};
	char letters[2 * MAX_FLAGS + 3];
	int code;

	describe_flags(command->flags, options, letters);
	while ((code = getopt_long(argc, argv, letters, options, NULL)) != -1) {
		const char letter[] = { '-', (char)optopt, '\0' };
		const struct flag *flag;

		if (code == 'h') {
			print_help(command);
			return 0;
		}
		if (code == '?' || code == ':' || !command->flags)
			return bad_usage(command, code == ':' ? "a value is missing after " :
					 "unknown option ",
					 optopt && optopt < FIRST_FLAG ? letter : argv[optind - 1]);
		flag = find_flag(command->flags, code);
		args->given = grow(args->given, args->nr_given, sizeof(*args->given));
		args->given[args->nr_given++] = (struct given){ flag, flag->value ? optarg : "" };
	}

	args->operands = argv + optind;
	args->count = argc - optind;
	if (args->count < command->least)
		return bad_usage(command, "an operand is missing", "");
	if (args->count > command->most)
		return bad_usage(command, "one operand too many: ", args->operands[command->most]);
	return command->run(args);
}

static int dispatch(int argc, char **argv)
{
	const struct command *command;
	struct args args = {};
	bool help;
	int r;

	if (!argc) {
		print_overview(stderr);
		return STATUS_USAGE;
	}
	if (!strcmp(*argv, "--version") || !strcmp(*argv, "-V") || !strcmp(*argv, "version")) {
		puts("thresher " VERSION);
		return 0;
	}
	help = !strcmp(*argv, "--help") || !strcmp(*argv, "-h") || !strcmp(*argv, "help");
	if (help && argc == 1) {
		print_overview(stdout);
		return 0;
	}
	command = find_command(argv[help]);
	if (!command)
		return unknown_command(argv[help]);
	if (help) {
		print_help(command);
		return 0;
	}
	r = run(command, argc, argv, &args);
	free(args.given);
	return r;
}

int main(int argc, char **argv)
{
	int fd, r;

	/* Or a disk could be opened as a closed output, and get the messages. */
	do
		fd = open("/dev/null", O_RDWR);
	while (fd >= 0 && fd <= STDERR_FILENO);
	if (fd >= 0)
		close(fd);

	tzset();
	r = dispatch(argc - 1, argv + 1);
	progress_erase();
	if ((fflush(stdout) || ferror(stdout)) && !r)
		r = fail_errno("cannot write the output");
	return r;
}
