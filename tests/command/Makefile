# SPDX-License-Identifier: GPL-2.0-only
# The parts of the command that need no device, under the sanitizers.

top := ../..
include $(top)/tools/shim/shim.mk

source := $(top)/tools/thresher
sources := $(wildcard *.c) \
	$(addprefix $(source)/,cli.c config.c hook.c keyfile.c policy.c progress.c stream.c text.c)

$(top)/build/command/unit: $(sources) unit.h $(wildcard $(source)/*.h)
	@mkdir -p $(@D)
	$(CC) $(shim-cflags) -I$(source) -O1 -g -Wall -Werror -fsanitize=address,undefined \
		-fno-sanitize-recover=all -o $@ $(sources) -linih -lzstd -lxxhash
