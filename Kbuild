# SPDX-License-Identifier: GPL-2.0-only
include $(src)/core.mk

CONFIG_DM_THRESHER ?= m

obj-$(CONFIG_DM_THRESHER) += dm-thresher.o
obj-$(CONFIG_DM_THRESHER_KUNIT_TEST) += tests/kunit/

dm-thresher-y := $(thresher-core:.c=.o) \
	dm-thresher-activate.o \
	dm-thresher-disk.o \
	dm-thresher-errand.o \
	dm-thresher-instant.o \
	dm-thresher-message.o \
	dm-thresher-outage.o \
	dm-thresher-power.o \
	dm-thresher-read.o \
	dm-thresher-shadow.o \
	dm-thresher-status.o \
	dm-thresher-target.o \
	dm-thresher-volume.o \
	dm-thresher-worker.o \
	dm-thresher-write.o

subdir-ccflags-y += -I$(src)/include

# Stable kernels backport interfaces, so the headers are asked, not the version.
# $(call thresher-probe,MACRO,HEADER,PATTERN)
thresher-probe = $(shell grep -qs '$(3)' $(srctree)/include/linux/$(2) && echo -D$(1))
subdir-ccflags-y += $(call thresher-probe,HAVE_DM_IO_PRIORITY,dm-io.h,ioprio)
subdir-ccflags-y += $(call thresher-probe,HAVE_BDEV_FILE_OPEN,blkdev.h,bdev_file_open_by_dev)
subdir-ccflags-y += $(call thresher-probe,HAVE_BDEV_FREEZE,blkdev.h,int bdev_freeze)
subdir-ccflags-y += $(call thresher-probe,HAVE_SHRINKER_ALLOC,shrinker.h,shrinker_alloc)
subdir-ccflags-y += $(call thresher-probe,HAVE_BLK_MODE,blkdev.h,BLK_OPEN_WRITE)
subdir-ccflags-y += $(call thresher-probe,HAVE_BD_MAPPING,blk_types.h,bd_mapping)

# dm-thresher.o is the whole module, so dm-thresher.c needs another object name.
$(obj)/dm-thresher-target.o: $(src)/dm-thresher.c FORCE
	$(call if_changed_rule,cc_o_c)
	$(call cmd,force_checksrc)
