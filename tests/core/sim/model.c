// SPDX-License-Identifier: GPL-2.0-only
/* What each operation on snapshots means, with no thought for how it is stored. */

#include "model.h"
#include "tap.h"

u32 first_stamp(u64 sector)
{
	return sector / 24 % 7 == 3 ? STAMP_ZERO : 2;
}

void model_init(struct model *model, u64 sectors)
{
	*model = (struct model){ .volume = content_copy(NULL, 0), .last_stamp = 2 };
	model_grow(model, sectors);
}

void model_copy(struct model *copy, const struct model *model)
{
	struct model_snapshot *snapshot;

	*copy = *model;
	if (copy->bypassed)
		content_share(copy->bypassed);
	copy->volume = content_copy(model->volume, model->volume->sectors);
	for (snapshot = copy->snapshots; snapshot < copy->snapshots + copy->count; snapshot++) {
		content_share(snapshot->frozen);
		if (snapshot->overlay)
			snapshot->overlay = content_copy(snapshot->overlay,
							 snapshot->overlay->sectors);
	}
}

static void drop(struct model *model, struct model_snapshot *snapshot)
{
	content_put(snapshot->frozen);
	content_put(snapshot->overlay);
	model->count--;
	memmove(snapshot, snapshot + 1,
		(model->snapshots + model->count - snapshot) * sizeof(*snapshot));
}

void model_drop_snapshots(struct model *model)
{
	model->change = (struct change){};
	while (model->count)
		drop(model, &model->snapshots[model->count - 1]);
}

void model_destroy(struct model *model)
{
	model_drop_snapshots(model);
	model_end_bypass(model);
	content_put(model->volume);
}

void model_grow(struct model *model, u64 sectors)
{
	struct content *old = model->volume;
	u64 sector;

	model->volume = content_copy(old, sectors);
	for (sector = old->sectors; sector < sectors; sector++)
		model->volume->cells[sector] = (struct cell){
			first_stamp(sector), first_stamp(sector), model->span
		};
	content_put(old);
}

struct model_snapshot *model_find(struct model *model, u64 id)
{
	unsigned int i;

	for (i = 0; i < model->count; i++)
		if (model->snapshots[i].id == id)
			return &model->snapshots[i];
	return NULL;
}

struct content *model_writable(struct model *model, u64 id)
{
	struct model_snapshot *snapshot = model_find(model, id);

	if (!id)
		return model->volume;
	if (!snapshot->overlay)
		snapshot->overlay = content_copy(snapshot->frozen, snapshot->frozen->sectors);
	return snapshot->overlay;
}

void model_spoil_snapshots(struct model *model, const struct content *version,
			   struct stretch chunk)
{
	struct model_snapshot *snapshot;

	model->damaged = true;
	for (snapshot = model->snapshots; snapshot < model->snapshots + model->count; snapshot++) {
		struct content *frozen = snapshot->frozen;

		if (content_differs(frozen, version, chunk))
			continue;
		if (frozen->users > 1) {
			snapshot->frozen = content_copy(frozen, frozen->sectors);
			content_put(frozen);
		}
		content_spoil(snapshot->frozen, chunk, model->last_stamp);
		if (snapshot->overlay)
			content_spoil(snapshot->overlay, chunk, model->last_stamp);
	}
}

void model_end_bypass(struct model *model)
{
	content_put(model->bypassed);
	model->bypassed = NULL;
}

static void take(struct model *model, unsigned int rank, const char *name)
{
	struct model_snapshot *snapshot = &model->snapshots[model->count++];
	/* One that failed may turn up after a crash, as the volume was then. */
	struct content *content = model->bypassed ? content_copy(model->bypassed,
								 model->bypassed->sectors) :
						    content_share(model->volume);

	expect(model->count <= MODEL_SNAPSHOTS);
	content_begin_flush(content);
	content_end_flush(content);
	expect_equal(content->count, 0);
	*snapshot = (struct model_snapshot){
		.id = ++model->span,
		.rank = rank,
		.frozen = content_copy(content, content->sectors),
	};
	strscpy(snapshot->name, name, sizeof(snapshot->name));
	content_put(content);
}

static void restore(struct model *model, const struct model_snapshot *source)
{
	const struct content *frozen = source->frozen;
	u64 sector;

	for (sector = 0; sector < model->volume->sectors; sector++) {
		struct cell *cell = &model->volume->cells[sector];

		/* The snapshot says nothing of where the volume has grown since. */
		cell->stamp = sector < frozen->sectors ? frozen->cells[sector].stamp : STAMP_ANY;
		cell->durable = cell->stamp;
		cell->spoilt = sector < frozen->sectors ? frozen->cells[sector].spoilt :
							  model->damaged;
		if (cell->touched >= source->id)
			cell->touched = model->span;
	}
}

void model_resolve(struct model *model, bool happened)
{
	struct change *change = &model->change;
	struct model_snapshot *snapshot = model_find(model, change->id);

	switch (happened ? change->kind : CHANGE_NONE) {
	case CHANGE_NONE:
	case CHANGE_EVICT:
		break;
	case CHANGE_TAKE:
		take(model, change->value, change->name);
		break;
	case CHANGE_RESTORE:
		take(model, 1, "");
		restore(model, snapshot);
		break;
	case CHANGE_DELETE:
		drop(model, snapshot);
		break;
	case CHANGE_RANK:
		snapshot->rank = change->value;
		break;
	case CHANGE_HOLD:
		snapshot->hold = change->value;
		break;
	case CHANGE_RESET:
		content_put(snapshot->overlay);
		snapshot->overlay = NULL;
		break;
	}
	*change = (struct change){};
}
