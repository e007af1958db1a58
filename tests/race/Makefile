# SPDX-License-Identifier: GPL-2.0-only

PROGRAM := race
include ../tools/program.mk
