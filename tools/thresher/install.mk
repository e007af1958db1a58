# SPDX-License-Identifier: GPL-2.0-only
# Installing and packaging. The top Makefile includes this.

PREFIX ?= /usr/local
SBINDIR ?= $(PREFIX)/sbin
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
UNITDIR ?= $(PREFIX)/lib/systemd/system
UDEVDIR ?= $(PREFIX)/lib/udev/rules.d
# initramfs-tools looks only in /usr/share and /etc.
HOOKDIR ?= $(if $(filter /usr/local,$(PREFIX)),/etc,$(DATADIR))/initramfs-tools/hooks
# Where DKMS looks, whatever the prefix.
SRCDIR ?= /usr/src

version := $(shell sed -n 's/^PACKAGE_VERSION="\(.*\)"/\1/p' dkms.conf)
system := tools/thresher/system
units := $(notdir $(wildcard $(system)/*.service $(system)/*.timer))
rules := $(notdir $(wildcard $(system)/*.rules))
scripts := $(DESTDIR)$(DATADIR)/thresher/dmsetup-scripts
completion := $(DESTDIR)$(DATADIR)/bash-completion/completions/thresher
dkms-tree := $(DESTDIR)$(SRCDIR)/dm-thresher-$(version)

# $(call install-with-paths,FILE,FOLDER[,NAME,MODE])
install-with-paths = sed 's|@SBINDIR@|$(SBINDIR)|; s|@UDEVDIR@|$(UDEVDIR)|' $(system)/$(1) | \
	install -D -m $(or $(4),644) /dev/stdin "$(DESTDIR)$(2)/$(or $(3),$(1))"

.PHONY: tools install install-tools install-module install-dkms uninstall deb

tools:
	@$(MAKE) --no-print-directory -C tools/thresher

install: install-tools $(if $(wildcard dm-thresher.ko),install-module)
	@test -e dm-thresher.ko || \
		echo "The module is not built; see 'make help' for install-module and install-dkms."
	@test -n "$(DESTDIR)" || \
		echo "To rotate snapshots, run: systemctl enable --now thresher-rotate.timer"

install-tools: tools
	install -D build/bin/thresher "$(DESTDIR)$(SBINDIR)/thresher"
	install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man8" tools/thresher/thresher.8
	install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man5" tools/thresher/thresher.conf.5
	install -D -m 644 $(system)/completion.bash "$(completion)"
	install -D -t "$(scripts)" tools/dmsetup-scripts/s*
	install -m 644 -t "$(scripts)" tools/dmsetup-scripts/common.sh
	for rule in $(rules); do $(call install-with-paths,$$rule,$(UDEVDIR)) || exit; done
	$(call install-with-paths,initramfs-hook,$(HOOKDIR),thresher,755)
	for unit in $(units); do $(call install-with-paths,$$unit,$(UNITDIR)) || exit; done

install-module: modules
	$(MAKE) -C $(KDIR) M=$(CURDIR) INSTALL_MOD_PATH="$(DESTDIR)" modules_install
	test -n "$(DESTDIR)" || depmod -a "$$(modinfo -F vermagic dm-thresher.ko | cut -d ' ' -f 1)"

install-dkms:
	install -D -m 644 -t "$(dkms-tree)" dkms.conf Kbuild core.mk \
		$(filter-out %.mod.c,$(wildcard dm-thresher*.c))
	install -D -m 644 -t "$(dkms-tree)/include" include/*.h

uninstall:
	rm -f "$(DESTDIR)$(SBINDIR)/thresher" "$(DESTDIR)$(MANDIR)/man8/thresher.8" \
		"$(DESTDIR)$(MANDIR)/man5/thresher.conf.5" "$(completion)" \
		"$(DESTDIR)$(HOOKDIR)/thresher" \
		$(rules:%="$(DESTDIR)$(UDEVDIR)/%") $(units:%="$(DESTDIR)$(UNITDIR)/%")
	rm -rf "$(DESTDIR)$(DATADIR)/thresher"

# In a copy, because dpkg-buildpackage cleans its folder and writes to the one above.
deb:
	@tests/install-deps deb
	rm -rf build/deb
	mkdir -p build/deb/source
	tar -c --exclude-vcs --exclude=./build --exclude='*.o' --exclude='*.ko' . | \
		tar -x -C build/deb/source
	cd build/deb/source && env -u MAKEFLAGS -u MAKELEVEL dpkg-buildpackage -b -us -uc
	rm -rf build/deb/source
	@echo "Install them with: sudo apt install ./build/deb/*.deb"
