# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# One flipped bit at a time, in every kind of block of a crashed pool: a refusal,
# an error or the right data.
# kernels: none

. tests/guest/fixture.sh

volume_number() {
	dmsetup info --columns --noheadings -o devno vol
}

# Leaves in $images a master and a pool as a power cut would, with index runs, an
# overlay, redirects and a journal. Snapshot N has stamp N.
make_images() {
	local round

	master=$(make_disk 1M)
	pool=$(make_disk 12M)
	images=("$(make_disk 1M)" "$(make_disk 12M)")
	dmsetup create under --table "0 $((12 * MIB)) linear $pool 0"
	drive write "$master" 1
	drive load vol $MIB thresher "$master" /dev/mapper/under 1
	for round in {2..6}; do
		printf 'message vol snapshot\nwrite vol %d\n' "$round"
	done | drive >/dev/null
	drive >/dev/null <<-EOF
		message vol set cleaner off
		message vol settle
		load vol $MIB thresher $master /dev/mapper/under 1 2 mode row
		load writable $MIB thresher-shadow $(volume_number) 2 1 writable
		fua writable 20 0 64
		remove writable
		message vol snapshot
		fua vol 7 0 64
		message vol set low_water 0
	EOF
	# The last record may be taken for a torn one, so it holds nothing that matters.
	dmsetup suspend under
	printf 'copy %s %s\n' "$master" "${images[0]}" "$pool" "${images[1]}" | drive
	dmsetup resume under
	dmsetup remove vol under
}

# after_flip BYTE: prints the errors that it causes.
after_flip() {
	local pieces='0 256 256 8' errors

	errors=$(drive <<-EOF
		copy ${images[0]} $master
		copy ${images[1]} $pool
		flip $pool $1
		try load vol $MIB thresher $master $pool 1
	EOF
	)
	[[ -z $errors ]] || { echo "$errors"; return; }
	if drive load writable $MIB thresher-shadow "$(volume_number)" 2 1 writable; then
		printf '%s\n' 'try check writable 20 0 64' 'remove writable'
	fi | drive
	drive <<-EOF
		try check vol 7 0 64
		try check vol 6 64 1984
		try shadow vol 1 1 $pieces
		try shadow vol 4 4 $pieces
		try message vol scrub
		try message vol delete 3
		try message vol settle
		try write vol 8 512 64
		try shadow vol 2 2 $pieces
		try shadow vol 6 6 $pieces
		remove vol
	EOF
}

# sample KIND COUNT: the offset of a byte in each of that many blocks of the kind.
sample() {
	awk -v kind="$1" -v count="$2" -v seed="$(($(seed) % 1000))" '
		$2 == kind { blocks[n++] = $1 }
		END {
			srand(seed)
			for (i = 0; i < count && i < n; i++) {
				block = blocks[n <= count ? i : int(i * n / count)]
				print int((block + rand()) * 4096)
			}
		}' kinds
}

# flip_each KIND BYTE...: at least one of them must be noticed.
flip_each() {
	local byte errors noticed=0

	for byte in "${@:2}"; do
		echo "flipping byte $byte"
		errors=$(after_flip "$byte")
		[[ -z $errors ]] || noticed=$((noticed + 1))
	done
	assert_ge $noticed 1 "noticed of $(($# - 1)) flips in $1 blocks"
}

test_flipped_bits() {
	local kind bytes byte errors

	spoiled
	make_images
	drive blocks "${images[1]}" >kinds
	assert_eq "$(cut -d ' ' -f 2 kinds | sort -u | paste -sd ' ')" \
		"data descriptor journal node run super" "the kinds of block"
	for byte in $(sample super 2); do
		errors=$(after_flip "$byte")
		assert_eq "$errors" "" "with one superblock damaged"
	done
	for kind in descriptor node run data; do
		mapfile -t bytes < <(sample $kind "$(scaled 12)")
		flip_each $kind "${bytes[@]}"
	done
	# The journal starts over with each checkpoint, so its first blocks are those in use.
	mapfile -t bytes < <(sample journal 1000000 | sed -n 1,4p)
	flip_each journal "${bytes[@]}"
	flip_each redirect "$(drive locate "${images[1]}" 7 9)"
	flip_each overlay "$(drive locate "${images[1]}" 20 9)"
}
