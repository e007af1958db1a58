# SPDX-License-Identifier: GPL-2.0-only
# How to build the core into a program. Set top to the source folder first.

include $(top)/core.mk

shim-sources := $(addprefix tools/shim/,bits.c cache.c file.c rbtree.c shim.c)
# The core is written for the kernel's dialect of C.
shim-cflags := -std=gnu11 -fno-strict-aliasing -fno-strict-overflow -D_GNU_SOURCE \
	-D_FILE_OFFSET_BITS=64 -Wno-c2x-extensions -I$(top)/tools/shim -I$(top)/include
shim-libs := -llz4 -lxxhash
