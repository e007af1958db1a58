# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# A small machine under heavy buffered writes.
# guest: --memory 256M --disk size=256M --disk size=1G
# kernels: 6.1 6.12

. tests/guest/fixture.sh

test_buffered_writes_larger_than_memory() {
	local mode id

	master=/dev/vda pool=/dev/vdb mode=cow
	[[ $GUEST_KERNEL == 6.1 ]] || mode=auto
	drive write $master 1
	activate 8 mode $mode
	id=$(tell snapshot)
	dd if=/dev/zero of=$VOLUME bs=1M count=256 conv=fsync status=none
	assert_eq "$(dmesg | grep -c 'Out of memory')" 0 "OOM kills"
	assert_le "$(status memory_bytes)" $((64 << 20)) memory_bytes
	drive shadow vol "$id" 1 0 256 4096 128
	drive check vol 0 0 256 4096 128
}
