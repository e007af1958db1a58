# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The ordering steps of the core, for tests/core/mutate:
#
#   mutation NAME PROFILE FILE OLD NEW
#
# OLD occurs once in dm-thresher-FILE.c. PROFILE is the simulator's case that notices soonest.

# Flushes
mutation journal-flush small journal 'thr_disk_transfer(THR_FLUSH, journal->flushes, count)' 0
mutation data-device-flush relapses journal 'thr_space_device(pool, extents[i].disk)' 0
mutation snapshot-master-flush small snapshot 'thr_master_flush(pool)' 0
mutation master-flush small master 'thr_disk_flush(pool->config.master)' 0
mutation cleaner-master-flush small clean 'thr_disk_flush(pool->config.master)' 0
mutation pause-master-flush small pool '!thr_disk_flush(pool->config.master)' 1
mutation recovery-pool-flush two-superblocks pool 'thr_disk_flush(pool->config.disks[i])' 0
mutation recovery-master-flush relapses pool 'thr_master_flush(pool)' 0
mutation recovery-repair-flush relapses pool 'GENMASK(THR_MAX_DEVICES - 1, 0)' 0
mutation checkpoint-flush small checkpoint 'r = thr_buffer_commit(device->disk)' \
	'thr_disk_write_back(device->disk)'
mutation superblock-flush small member 'thr_disk_flush(disk)' 0
mutation repack-flush quiet-disk repack \
	'__set_bit(thr_address_device(repack->new.start), &pool->journal.unflushed)' ''
mutation cold-flush small repack 'thr_disk_flush(disk)' 0
mutation lost-write-back faults block 'thr_buffer_lost(disk)' 0
mutation witness-flush small witness 'thr_disk_flush(pool->config.master)' 0
mutation watch-flush races witness 'thr_master_flush(pool)' 0
mutation mend-flush long-record journal 'thr_disk_flush(disk)' 0
mutation hand-over-flush outages bypass 'thr_buffer_commit(device->disk)' '(void)0'
mutation return-master-flush outages bypass 'r = r ?: thr_master_flush(fresh)' ''

# What is durable before what
mutation capture-before-write small cow 'sync |= item->action == THR_CAPTURE' ''
mutation flush-covers-redirects small journal 'WRITE_ONCE(pool->journal.owes_volume, true)' ''
mutation operation-before-reply small journal 'thr_journal_sync(pool) ?: thr_op_apply' thr_op_apply
mutation operation-in-own-record small journal \
	'thr_journal_sync(pool) ?: thr_journal_prepare' thr_journal_prepare
mutation stale-superblock-first one-superblock super 'i ^ pool->stale_super' i
mutation descriptor-last small super 'mark_journal(pool, pool->journal.home)' \
	'thr_member_describe(pool, pool->journal.home) ?: mark_journal(pool, pool->journal.home)'
mutation seal faults journal 'r || !pool->journal.unsealed' 1
mutation snapshot-in-doubt faults journal 'thr_cmt_stop_writes(pool)' ''
mutation redirect-in-doubt redirect-in-doubt cow 'thr_cmt_stop_writes(pool)' ''
mutation resume-in-doubt faults pool 'thr_cmt_stop_writes(pool)' ''
mutation witness-before-write small witness 'thr_journal_perform(pool, &write.op)' \
	'thr_witness_apply(pool, &write.op)'
mutation armed-before-write small witness 'changed ? thr_pool_checkpoint(pool) : 0' 0
mutation seals-before-release races reseal '!r && id < base' 0
mutation eviction-before-write races evict 'thr_journal_sync(pool) ?: thr_cmt_update' thr_cmt_update

# Holes
mutation hole-before-progress holes clean \
	'thr_holes_record(pool, batch) ?: thr_journal_perform(pool, &op)' \
	'thr_journal_perform(pool, &op) ?: thr_holes_record(pool, batch)'
mutation hole-in-journal holes hole 'thr_journal_add(pool, &op)' ''
mutation hole-is-captured-lost holes clean 'r > 0 ? thr_is_hole(pool, item->entry.chunk) : r' 0
mutation hole-is-redirected holes cow '? 1 : thr_is_hole(pool, chunk)' '? 1 : 0'
mutation hole-is-not-direct holes cow '!thr_holes_near(pool, first, last)' 1
mutation losses-before-closing holes keep 'r = thr_write_losses(pool, batch)' 'r = 0'

# Outages
mutation mend outages bypass 'r = thr_journal_mend(failed, thr_home_disk(fresh))' 'r = 0'
mutation mend-erases-first long-record journal 'write_blocks(home, start, 1, pool->block)' 0
mutation mend-first-block-last long-record journal \
	'write_blocks(home, start + 1, blocks - 1, record_block(journal, 1))' \
	'write_blocks(home, start, blocks, journal->record)'
mutation failed-snapshot-erased outages journal 'pool->journal.position = position' ''
mutation restore-in-doubt restore-in-doubt journal \
	'pool->journal.has_unknown_work |= !!thr_op_arg(op, 3)' ''
mutation redirect-known-first first-redirect cow 'redirects && thr_master_is_complete(pool)' 0
mutation attempt-learnt outages bypass 'failed->generation = fresh->generation' ''
mutation trail-before-end outages bypass 'record_pass(fresh, trail, false, &batches)' 0
mutation mark-outlives-record outages bypass '!r && i < batch->count' 'i < batch->count'
mutation outage-counted-last outages master 'if (missed_outage(pool)) {' \
	'if (pool->config.bypassed || missed_outage(pool)) {'
mutation doubt-without-room no-room bypass 'thr_keep_seals(fresh)' 0

# Reuse of space
mutation delay-before-reuse small space 'device->used_blocks -= blocks;' \
	'device->used_blocks -= blocks; bitmap_clear(zone->busy.bits, first, blocks);
	device->ready_units += free_units(&zone->busy, unit, first, end);'

# Recovery
mutation tail-verified small replay 'in_tail ? verify_slot' '0 ? verify_slot'
mutation old-records-stay-dead small replay \
	'le64_to_cpu(block->header.generation) == pool->generation' 1

# A changed master
mutation capture-meets-seal races reseal 'thr_lost_add(pool, source.location)' 0
mutation unsealed-is-lost races seal 'pool->seals.keeping && !source.location' 0

# Races
mutation seal-rechecked races reseal 'r = wants_seal(pool, item->entry.chunk, &seal);' \
	'r = thr_seal_get(pool, pool->seals.table, item->entry.chunk, &seal) ?: 1;'
mutation arming-avoids-cleaner under-cleaner witness '|| is_being_cleaned(pool, witness)' ''
mutation master-read-rechecked races view 'item->state == IN_MASTER && item->error' \
	'item->state == IN_MASTER'
mutation master-read-across-restore across-restore view '*restored != pool->row.restored' 0
mutation pool-read-verified races view \
	'thr_checksum(item->data, thr_chunk_size(pool)) == item->entry.csum' 1
mutation pool-read-retried races view 'pool->generation != generation' 0
mutation cst-follows-captures races replay 'thr_cst_captured(pool, entry->chunk)' ''
mutation direct-waits-for-redirect races cow 'is_claimed(pool, 0, first, last, true)' 0
mutation batches-exclude races cow 'is_claimed(pool, batch->view.overlay, plan.first, last, false)' 0
