# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Allocations that fail, by the debug kernel's fault injection.
# Loop devices need memory themselves, so the I/O goes to virtio disks.
# guest: --disk size=1M --disk size=64M
# kernels: debug

. tests/guest/fixture.sh

readonly FAULTS=(/sys/kernel/debug/{failslab,fail_page_alloc})

set_faults() {
	local fault

	for fault in "${FAULTS[@]}"; do
		echo "$2" >"$fault/$1"
	done
}

prepare_faults() {
	need_kernel debug
	trap 'set_faults probability 0' EXIT
	set_faults verbose 0
	set_faults ignore-gfp-wait 0
	set_faults task-filter 1
	set_faults times -1
	echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
}

# sweep COMMAND [LINE...]: fail each allocation of COMMAND in turn, and then run the LINEs.
# Long runs of them are mempools being filled, so the steps get longer.
sweep() {
	local nth=1 tried=0 failed=0 output

	for (( ; ; nth += 1 + nth / $(scaled 12))); do
		output=$(printf '%s\n' "starve $nth $1" "${@:2}" | drive)
		[[ $output != *spared* ]] || break
		tried=$((tried + 1))
		[[ $output != *"error: $1"* ]] || failed=$((failed + 1))
	done
	[[ $output != *"error: $1"* ]] || fail "with enough memory: $output"
	echo "'$1' makes up to $nth allocations; of $tried that failed, $failed stopped it"
}

test_tables_without_memory() {
	local table id

	prepare_faults
	set_up 1M 16M 8 mode row
	tell set cleaner off
	id=$(tell snapshot)
	drive write vol 2 0 64
	table="load vol $MIB thresher $master $pool 8 2 mode row"
	# A failed resume may leave the volume without a table, so each try ends with a good one.
	sweep "$table" "$table" "check vol 2 0 64"
	drive load shadow $MIB error
	sweep "load shadow $MIB thresher-shadow $VOLUME $id 1 writable" "load shadow $MIB error"
	printf '%s\n' "remove shadow" "load vol $MIB error" | drive
	sweep "$table" "load vol $MIB error"
	reload
	drive shadow vol "$id" 1
}

# set_tasks 0|1: whether the kernel's workers, and those yet to start, meet faults.
set_tasks() {
	local task name

	for task in /proc/[0-9]*; do
		read -r name 2>/dev/null <"$task/comm" || continue
		[[ $name == kthreadd || $name == kworker/u* ]] || continue
		echo "$1" >"$task/make-it-fail" || true
	done
}

test_io_without_memory() {
	local modes=(cow row auto) round

	prepare_faults
	master=/dev/vda pool=/dev/vdb
	drive write $master 1
	activate
	trap 'set_faults probability 0; set_tasks 0' EXIT
	set_tasks 1
	for round in {1..4}; do
		assert_eq "$(tell snapshot)" "$round"
		# Creating a device starts a thread, which would fail before the module is asked.
		open_shadow "shadow$round" vol "$round"
		set_faults times 1000000
		set_faults probability $((round % 2 ? 10 : 100))
		drive <<-EOF
			try fua vol $((round + 1)) 0 64 64 32
			try check shadow$round $round 0 256 256 8
			try check shadow1 1 0 256 256 8
		EOF
		set_faults probability 0
		assert_ge $((1000000 - $(<"${FAULTS[0]}/times"))) 1 "allocations that failed"
		reload 8 mode "${modes[round % 3]}"
		drive write vol $((round + 1))
	done
	for round in {1..4}; do
		echo "check shadow$round $round"
	done | drive
}
