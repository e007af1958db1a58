# SPDX-License-Identifier: GPL-2.0-only
# Offline checking and repair, over the core and the shim. Set top first.

check-sources := $(patsubst $(top)/%,%,$(wildcard $(top)/tools/check/*.c))
check-cflags := -I$(top)/tools/check
