/* SPDX-License-Identifier: GPL-2.0-only */
/* What the commands that handle streams share. These return a status. */
#ifndef THRESHER_TRANSFER_H
#define THRESHER_TRANSFER_H

#include "stream.h"

/* From now on, a signal to end makes transfer_check() fail. */
void transfer_catch_signals(void);
int transfer_check(void);
/* Ends the program by that signal, if there was one. */
void transfer_raise(void);

int stream_fail(const struct stream *stream, int error);
/* NULL and "-" are standard input. */
int stream_open_input(const char *path, int *fd);

#endif
