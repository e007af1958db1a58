# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# tests/model over many geometries. THRESHER_SEED picks other histories, and
# THRESHER_SCALE makes them that many times longer.
# guest: --cpus 2 --disk size=2M

. tests/guest/fixture.sh

# run_model STEPS MASTER POOL [OPTION...]. POOL is one word, of one disk or three.
run_model() {
	local seed steps disks

	seed=$(seed)
	steps=$(scaled "$1")
	read -ra disks <<<"$3"
	if ! model -s "$seed" -n "$steps" "${@:4}" "$2" "${disks[@]}" >log 2>error; then
		tail -n 25 log
		dmsetup status
		fail "model -s $seed -n $steps ${*:4}: $(<error)"
	fi
	tail -n 1 log
}

# kernels: 6.1 6.12

# Unlike a loop device, this master takes write-zeroes.
test_4k_chunks() {
	run_model 150 /dev/vda "$(make_disk 256M)"
}

# kernels: 6.1

test_cow_alone() {
	run_model 90 "$(make_disk 2M)" "$(make_disk 256M)" -m cow
}

test_row_alone() {
	run_model 90 "$(make_disk 2M)" "$(make_disk 256M)" -m row -c 16
}

# kernels: 6.12

test_512_byte_chunks() {
	run_model 75 "$(make_disk 1M)" "$(make_disk 128M)" -c 1
}

# kernels: none

test_64k_chunks() {
	run_model 75 "$(make_disk 2M)" "$(make_disk 256M)" -c 128
}

# kernels: 6.12

test_1m_chunks() {
	run_model 36 "$(make_disk 4M)" "$(make_disk 512M)" -c 2048
}

test_4k_sectors() {
	run_model 60 "$(make_disk 2M 4096)" "$(make_disk 256M 4096)" -c 32
}

# kernels: none

test_4k_sectors_in_the_pool_alone() {
	run_model 60 "$(make_disk 2M)" "$(make_disk 256M 4096)"
}

# kernels: 6.1

test_lazy_snapshots() {
	run_model 150 "$(make_disk 2M)" "$(make_disk 256M)" -l
}

# kernels: debug

test_tiers_and_evacuation() {
	run_model 120 "$(make_disk 2M)" "$(make_disk 128M) $(make_disk 128M) $(make_disk 128M)" -l
}

# kernels: none

test_full_tiers() {
	run_model 120 "$(make_disk 6M)" "$(make_disk 8M) $(make_disk 8M) $(make_disk 8M)" \
		-l -f evict
}

# kernels: debug

test_full_pool_evicts() {
	run_model 120 "$(make_disk 2M)" "$(make_disk 8M)" -f evict
}

# kernels: 6.1

test_full_pool_refuses() {
	run_model 120 "$(make_disk 2M)" "$(make_disk 8M)" -f error
}
