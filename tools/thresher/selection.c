// SPDX-License-Identifier: GPL-2.0-only
/* From operands to snapshots. Each volume is opened and listed once. */

#include "selection.h"

static int select_volume(struct selection *selection, const char *text, struct volume **volume)
{
	char name[VOLUME_NAME_SIZE];
	int r = volume_name(text, name);

	if (r)
		return r;
	for (*volume = selection->volumes; *volume < selection->volumes + selection->nr_volumes;
	     ++*volume)
		if (!strcmp((*volume)->name, name))
			return 0;
	selection->nr_volumes++;
	return volume_open(name, *volume) ?: volume_list(*volume);
}

int select_snapshots(struct selection *selection, char *const *operands, size_t count)
{
	struct volume *volume = NULL;
	int r = 0;

	*selection = (struct selection){
		.targets = zalloc(count * sizeof(struct target)),
		.volumes = zalloc(count * sizeof(struct volume)),
	};
	while (!r && selection->count < count) {
		const char *operand = operands[selection->count], *at = strchr(operand, '@');
		struct target *target = &selection->targets[selection->count++];

		if (!at || !at[1])
			return fail(STATUS_USAGE, "'%s' is not a snapshot: write NAME@SNAP",
				    operand);
		if (at > operand || !volume) {
			char *name = format_text("%.*s", (int)(at - operand), operand);

			r = select_volume(selection, name, &volume);
			free(name);
		}
		target->volume = volume;
		target->spec = at + 1;
		r = r ?: snapshot_find(volume, target->spec, &target->snapshot);
	}
	return r;
}

int selection_one_volume(const struct selection *selection)
{
	if (selection->nr_volumes > 1)
		return fail(STATUS_USAGE, "the snapshots must be of one volume, not of %s and %s",
			    selection->volumes[0].name, selection->volumes[1].name);
	return 0;
}

void selection_free(struct selection *selection)
{
	while (selection->nr_volumes)
		volume_close(&selection->volumes[--selection->nr_volumes]);
	free(selection->volumes);
	free(selection->targets);
}

int with_selection(const struct args *args, size_t count,
		   int (*run)(const struct args *args, struct selection *selection))
{
	struct selection selection;
	int r = select_snapshots(&selection, args->operands, count) ?: run(args, &selection);

	selection_free(&selection);
	return r;
}
