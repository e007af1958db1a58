# SPDX-License-Identifier: GPL-2.0-only
# Tests of check, repair, dump and export.
#
#   make check   all of them, in about a minute
#   make soak    repairs of many more pools; SEED=N picks other histories

top := $(abspath ../..)
out := $(top)/build/offline
SEED ?= 1001

.DEFAULT_GOAL := all
include $(top)/tests/core/build.mk

shared := $(call sources,tests/offline/lib) $(call sources,tools/check)

$(eval $(call program,checked,repair,tests/offline/repair.c $(shared)))
$(eval $(call program,fast,repair,tests/offline/repair.c $(shared)))
