# SPDX-License-Identifier: GPL-2.0-only
# The core: the sources that compile both in the kernel and in user space.
thresher-core := \
	dm-thresher-batch.c \
	dm-thresher-bitmap.c \
	dm-thresher-block.c \
	dm-thresher-changes.c \
	dm-thresher-checkpoint.c \
	dm-thresher-clean.c \
	dm-thresher-cmt.c \
	dm-thresher-cow.c \
	dm-thresher-cst.c \
	dm-thresher-damage.c \
	dm-thresher-diff.c \
	dm-thresher-evacuate.c \
	dm-thresher-index.c \
	dm-thresher-journal.c \
	dm-thresher-keep.c \
	dm-thresher-lazy.c \
	dm-thresher-levels.c \
	dm-thresher-master.c \
	dm-thresher-member.c \
	dm-thresher-overlay.c \
	dm-thresher-packed.c \
	dm-thresher-pool.c \
	dm-thresher-rank.c \
	dm-thresher-reclaim.c \
	dm-thresher-repack.c \
	dm-thresher-replay.c \
	dm-thresher-reseal.c \
	dm-thresher-room.c \
	dm-thresher-row.c \
	dm-thresher-rows.c \
	dm-thresher-run.c \
	dm-thresher-scrub.c \
	dm-thresher-seal.c \
	dm-thresher-segment.c \
	dm-thresher-setting.c \
	dm-thresher-snapshot.c \
	dm-thresher-space.c \
	dm-thresher-super.c \
	dm-thresher-tier.c \
	dm-thresher-tree.c \
	dm-thresher-unpack.c \
	dm-thresher-usage.c \
	dm-thresher-view.c \
	dm-thresher-witness.c \
	dm-thresher-work.c
