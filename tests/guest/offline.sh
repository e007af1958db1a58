# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The offline subcommands on pools that the module wrote, and the module on pools
# that they, or earlier releases, wrote.

. tests/guest/fixture.sh
. tests/fixtures/lib.sh

# wipe DISK BYTE [BLOCKS]
wipe() {
	dd if=/dev/zero of="$1" bs=4K seek="$2" count="${3:-1}" oflag=seek_bytes,direct status=none
}

# Snapshot 1 has stamp 1, and 2 has 2 in its first half. Stamp 3 is still redirected.
make_history() {
	set_up 2M 16M 8 mode row
	drive <<-EOF
		message vol set cleaner off
		message vol snapshot
		write vol 2 0 2048
		message vol snapshot
		message vol drain
		write vol 3 1024 2048
	EOF
}

check_history() {
	drive <<-EOF
		shadow vol 1 1
		shadow vol 2 2 0 2048
		shadow vol 2 1 2048 2048
		check vol 2 0 1024
		check vol 3 1024 2048
		check vol 1 3072 1024
	EOF
}

# The module goes on with it, and gets all the space back.
check_repaired() {
	local id

	activate 8 mode row
	check_history
	drive <<-EOF
		message vol snapshot
		write vol 4
		message vol settle
		shadow vol 1 1
		check vol 4
	EOF
	for id in $(snapshot_ids); do
		tell delete "$id"
	done
	tell settle
	assert_status vol used_sectors 0
}

# load_fixture NAME [ARG...]: as the volume vol. It sets master and pool.
load_fixture() {
	local image disk args=("${@:2}")

	mkdir -p "$T/$1"
	cd "$T/$1" || return
	unpack_fixture "$1"
	master=$(losetup --find --show master.img)
	pool=$(losetup --find --show pool0.img)
	for image in pool[1-9]*.img; do
		[[ -e $image ]] || continue
		disk=$(losetup --find --show "$image")
		[[ $image == *-cold.img ]] && args+=(cold_dev "$disk") || args+=(pool_dev "$disk")
	done
	activate "$(<chunk)" "${args[@]}"
}

# save_lossy VIEW FILE: its lost chunks, of a sector each, must fail and are saved as zeroes.
save_lossy() {
	local chunk at=0 size table="" target="thresher-shadow $VOLUME ${1#*-}"

	size=$(sectors $VOLUME)
	[[ $1 != volume ]] || target="linear $VOLUME 0"
	dmsetup create view --table "0 $size $target"
	while read -r chunk; do
		assert_fails "Input/output error" \
			dd if=/dev/mapper/view of=/dev/null skip="$chunk" count=1 iflag=direct
		((chunk == at)) || table+="$at $((chunk - at)) linear /dev/mapper/view $at"$'\n'
		table+="$chunk 1 zero"$'\n'
		at=$((chunk + 1))
	done <"$1.lost"
	dmsetup create patched <<<"$table$at $((size - at)) linear /dev/mapper/view $at"
	drive save patched "$2"
	dmsetup remove patched view
}

# assert_views FIXTURE: each is saved in a file of its name, and those are compared.
assert_views() {
	local shadow view sum

	shadow="load view $(sectors $VOLUME) thresher-shadow $VOLUME"
	for view in snapshot-*.lost volume.lost; do
		[[ ! -e $view ]] || save_lossy "${view%.*}" "$1-${view%.*}"
	done
	while read -r view sum; do
		[[ $view != exported ]] || continue
		echo "$sum  $1-$view" >&3
		[[ ! -e $view.lost ]] || continue
		case $view in
		volume) echo "save vol $1-$view"; continue ;;
		snapshot-*) echo "$shadow ${view#*-}" ;;
		overlay-*) echo "$shadow ${view#*-} 1 writable" ;;
		esac
		printf '%s\n' "save view $1-$view" "remove view"
	done < <(expected_views "$1") 3>sums | drive
	md5sum --check --quiet --strict sums
}

# kernels: 6.1

test_the_module_opens_repaired_pools() {
	local root

	make_history
	dmsetup remove vol
	root=$(thresher dump "$pool" | sed -n 's/.*"root": {.*"offset": \([0-9]*\).*/\1/p')
	wipe "$pool" "$root"
	assert_refused "is damaged" activate 8 mode row
	assert_fails "is damaged" thresher check "$pool"
	thresher repair --yes "$pool"
	activate 8 mode row
	check_history
	dmsetup remove vol

	wipe "$pool" 0 256
	thresher repair --yes "$pool" --master "$master" --chunk-size 4k
	check_repaired
}

test_the_module_reads_the_fixtures() {
	local name

	for name in "${POOL_FIXTURES[@]}"; do
		load_fixture "$name"
		assert_views "$name"
		tell settle
		assert_status vol damaged 0
		dmsetup remove vol
		drive save "$master" drained
		cmp drained "$name-volume"
	done
}

test_the_module_reads_the_fixtures_with_changed_masters() {
	local name

	spoiled
	modprobe dm-zero
	for name in "${CHANGED_FIXTURES[@]}"; do
		if [[ $name == bare ]]; then
			assert_refused "is the wrong master or has changed" load_fixture bare
			load_fixture bare keep_master
		else
			load_fixture "$name"
		fi
		tell settle
		assert_views "$name"
		dmsetup remove vol
		thresher check --quick "$pool" --master "$master"
	done
}

test_the_module_reads_the_fixtures_with_losses() {
	local name

	spoiled
	modprobe dm-zero
	for name in "${LOSSY_FIXTURES[@]}"; do
		load_fixture "$name"
		tell settle
		assert_status vol outages 3
		assert_status vol lost_sectors "$(wc -l <volume.lost)"
		assert_views "$name"
		dmsetup remove vol
		assert_fails "the metadata is consistent, but" thresher check "$pool" --master "$master"
	done
}

test_a_version_1_fixture_gains_seals() {
	load_fixture restore
	tell set seal on
	tell settle
	assert_status vol unsealed_sectors 0
	assert_views restore
	dmsetup remove vol
	thresher check "$pool" --master "$master" >report
	grep -q "matches the seals" report
	assert_fails "" grep "not sealed yet" report
	thresher dump "$pool" >report
	grep -q '"features": { "witnesses": true, "seals": true, "losses": false }' report
}

test_a_later_format_is_refused_by_name() {
	spoiled
	assert_refused "incompatible feature 63 (time-travel)" load_fixture future-incompat
	assert_refused "read-only-compatible feature 63" load_fixture future-ro_compat
	assert_refused "format version 1000" load_fixture future-version
}

test_the_stream_fixture_is_received() {
	unpack_fixture stream
	thresher create vol "$(make_disk 1M)" "$(make_disk 16M)"
	thresher receive vol <stream
	assert_views stream
	thresher remove --yes vol
}

test_a_pool_in_use_is_refused_and_others_are_not_written() {
	make_history
	assert_fails "is in use" thresher check "$pool"
	assert_fails "is in use" thresher check "$(backing_file "$pool")"
	assert_fails "is in use" thresher repair --yes "$pool"
	assert_fails "is in use" thresher repair --yes "$(backing_file "$pool")"
	assert_fails "is in use" thresher dump "$pool"
	dmsetup remove vol

	assert_eq "$(cost written "$pool $master" thresher check "$pool" --master "$master")" 0
	assert_eq "$(cost written "$pool $master" \
		thresher export "$pool" --master "$master" --output image)" 0
	activate
	assert_eq "$(md5sum <image | cut -c -32)" "$(checksum $VOLUME)"
}

test_a_repair_deletes_what_a_damaged_journal_may_have_held() {
	local crashed

	set_up 2M 16M
	drive <<-EOF
		message vol snapshot
		write vol 2 0 256
		message vol snapshot
		write vol 3 0 256
	EOF
	# A copy of a pool that is in use is that pool after a crash.
	crashed=$(make_disk 16M)
	dd if="$pool" of="$crashed" bs=1M iflag=direct oflag=direct conv=sparse status=none
	dmsetup remove vol
	wipe "$pool" 0
	pool=$crashed

	# The record of the first captures.
	wipe "$pool" $((257 * 4096))
	assert_refused "the journal is damaged" activate
	thresher repair --yes "$pool"
	activate
	assert_eq "$(snapshot_ids)" 2
	drive <<-EOF
		shadow vol 2 2 0 256
		shadow vol 2 1 256 3840
		check vol 3 0 256
	EOF
}
