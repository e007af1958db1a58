# SPDX-License-Identifier: GPL-2.0-only
# Measurements of the index, in user space. Documentation/figures.rst has results.
#
#   make windows [TRACE=FILE]   compare window policies, on an 80/20 workload or a trace
#                               with a snapshot every INTERVAL seconds
#   make memory [ENTRIES=N]     memory and lookups as the index grows

top := $(abspath ../..)
INTERVAL ?= 10
ENTRIES ?= 100000000

.DEFAULT_GOAL := all
include $(top)/tests/core/build.mk

.PHONY: all windows memory
all: $(out)/fast/windows $(out)/fast/memory

windows: $(out)/fast/windows
	@$< $(if $(TRACE),--trace '$(TRACE)' --interval $(INTERVAL))

memory: $(out)/fast/memory
	@$< $(ENTRIES)

$(eval $(call program,fast,windows,bench/index/windows.c bench/index/workload.c))
$(eval $(call program,fast,memory,bench/index/memory.c))
