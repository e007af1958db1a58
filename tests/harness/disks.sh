# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Turns the --disk options of tests/harness/guest into QEMU arguments.

disk_args=(-object 'throttle-group,id=cap,x-iops-total=1000,x-bps-total=41943040')
disk_count=0
disk_servers=()

# serve_volatile IMAGE SOCKET: a disk whose unflushed writes die with its server.
serve_volatile() {
	local tries

	setpriv --pdeathsig KILL nbdkit --foreground -U "$2" -P "$2.pid" --filter=cache \
		file "$1" cache=writeback cache-min-block-size=4096 &
	disk_servers+=($!)
	disown
	for ((tries = 0; tries < 300; tries++)); do
		[[ -s $2.pid ]] && return
		sleep 0.1
	done
	die "nbdkit did not start for $1"
}

# add_disk SPEC SCRATCH_DIR RAM_DIR
add_disk() {
	local id=disk$((disk_count++)) dir=$2 format=raw
	local size='' image='' socket='' sector=512 capped='' volatile=''
	local words word node

	IFS=, read -ra words <<<"$1"
	for word in "${words[@]}"; do
		case $word in
		size=*) size=${word#*=} ;;
		image=*) image=${word#*=} ;;
		nbd=*) socket=${word#*=} ;;
		sector=512 | sector=4096) sector=${word#*=} ;;
		capped) capped=1 ;;
		volatile) volatile=1 ;;
		ram) dir=$3 ;;
		*) die "--disk $1: cannot understand '$word'" ;;
		esac
	done

	if [[ $socket ]]; then
		[[ -z $size$image$volatile ]] || die "--disk $1: nbd= is a whole disk already"
		[[ -S $socket ]] || die "--disk $1: no such socket"
	elif [[ -z $image || ! -e $image ]]; then
		[[ $size ]] || die "--disk $1: needs a size or an image that exists"
		size=$(numfmt --from=iec "$size") || die "--disk $1: bad size"
		# ext4 cannot hold a file of 16 TiB.
		[[ $image$volatile ]] || ((size < 1 << 43)) || format=qcow2
		image=${image:-$dir/$id}
		qemu-img create -q -f $format "$image" "$size" || die "cannot create $image"
	fi
	if [[ $volatile ]]; then
		socket=$2/$id.socket
		serve_volatile "$image" "$socket"
	fi

	if [[ $socket ]]; then
		node=driver=nbd,server.type=unix,server.path=$socket
	else
		# The host need not sync: its own power stays on.
		node=driver=$format,file.driver=file,file.filename=$image,file.cache.no-flush=on
	fi
	disk_args+=(-blockdev "$node,node-name=$id,discard=unmap")
	if [[ $capped ]]; then
		node=driver=throttle,throttle-group=cap,file=$id
		id+=-capped
		disk_args+=(-blockdev "$node,node-name=$id,discard=unmap")
	fi
	node=virtio-blk-pci,drive=$id,write-cache=on,request-merging=off,werror=report
	disk_args+=(-device "$node,logical_block_size=$sector,physical_block_size=$sector")
}
