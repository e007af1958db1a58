# SPDX-License-Identifier: GPL-2.0-only
# The commands that people type. The kernel's build system reads Kbuild instead.

KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules deps demo test soak lint bench clean help

modules:
	$(MAKE) -C $(KDIR) M=$(CURDIR) modules

include tools/thresher/install.mk

deps:
	@tests/install-deps

demo:
	@tests/install-deps demo
	@demo/run

test: deps
	@tests/run $(SUITES)

soak: deps
	@tests/soak $(SUITES)

lint: deps
	@tests/lint

bench:
	@tests/install-deps bench
	@bench/run $(ARGS)

clean:
	rm -rf build
	if [ -d $(KDIR) ]; then $(MAKE) -C $(KDIR) M=$(CURDIR) clean; fi

help:
	@echo 'make [KDIR=DIR]         build dm-thresher.ko, by default for the running kernel'
	@echo 'make tools              build the command, as build/bin/thresher'
	@echo 'make deb                build the DKMS and the tools package in build/deb'
	@echo 'make install            install the tools, and the module if it is built;'
	@echo '                        takes DESTDIR and PREFIX. In parts: install-tools,'
	@echo '                        install-module, install-dkms. uninstall removes the tools'
	@echo 'make deps               install the Debian packages that the targets below need'
	@echo 'make demo               lose files and get them back, in a QEMU guest'
	@echo 'make test [SUITES=...]  run the tests; see tests/run --help'
	@echo 'make soak [SUITES=...]  run the long tests, for hours; see tests/soak --help'
	@echo 'make lint               run only the linters'
	@echo 'make bench [ARGS=...]   compare with other targets; see bench/run --help'
	@echo 'make clean              remove what was built, but not the cached kernels'
