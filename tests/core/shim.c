// SPDX-License-Identifier: GPL-2.0-only
/* The shim: every other test, and the offline tools, stand on it. */

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "block.h"
#include "ramdisk.h"
#include "tap.h"

#define KEYS 500

struct keyed {
	struct rb_node node;
	bool present;
};

static bool address_less(struct rb_node *one, const struct rb_node *other)
{
	return one < other;
}

static int balanced_height(const struct rb_node *node)
{
	int left, right;

	if (!node)
		return 0;
	left = balanced_height(node->rb_left);
	right = balanced_height(node->rb_right);
	expect_within(left - right, -1, 1);
	return 1 + max(left, right);
}

static void trees_stay_sorted_and_balanced(void)
{
	static struct keyed keys[KEYS];
	struct rb_root root = RB_ROOT;
	unsigned int round, i;
	u64 seed = 1;

	for (round = 0; round < 40 * KEYS; round++) {
		unsigned int index = round < 2 * KEYS ? round % KEYS : random_below(&seed, KEYS);
		struct keyed *key = &keys[index];
		struct rb_node *node, *last = NULL;

		if (key->present)
			rb_erase(&key->node, &root);
		else
			rb_add(&key->node, &root, address_less);
		key->present = !key->present;

		balanced_height(root.rb_node);
		for (i = 0, node = rb_first(&root); i < KEYS; i++) {
			if (!keys[i].present)
				continue;
			expect(node == &keys[i].node && rb_prev(node) == last);
			last = node;
			node = rb_next(node);
		}
		expect(!node && rb_last(&root) == last);
	}
}

static void bitmaps_match_an_array(void)
{
	DECLARE_BITMAP(map, 256) = {};
	bool plain[256] = {};
	unsigned int round, i;
	u64 seed = 1;

	for (round = 0; round < 20000; round++) {
		unsigned int size = random_below(&seed, 257), first = random_below(&seed, size + 1);
		unsigned int count = random_below(&seed, size - first + 1), weight = 0, last = size;
		unsigned int next[2] = { size, size };
		bool value = one_in(&seed, 2);

		(value ? bitmap_set : bitmap_clear)(map, first, count);
		memset(plain + first, value, count);
		for (i = 256; i--;) {
			expect_equal(test_bit(i, map), plain[i]);
			if (i < size && plain[i] && !weight++)
				last = i;
			if (i >= first && i < size)
				next[plain[i]] = i;
		}
		expect_equal(bitmap_weight(map, size), weight);
		expect_equal(find_last_bit(map, size), last);
		expect_equal(find_next_zero_bit(map, size, first), next[0]);
		expect_equal(find_next_bit(map, size, first), next[1]);
	}
}

static void strings_are_parsed_strictly(void)
{
	static const char *const bad[] = { "", "-1", " 1", "1x", "a", "1\n\n" };
	char copy[4];
	unsigned int i;
	u64 value;

	for (i = 0; i < ARRAY_SIZE(bad); i++)
		expect_equal(kstrtoull(bad[i], 10, &value), -EINVAL);
	expect_equal(kstrtoull("18446744073709551616", 10, &value), -ERANGE);
	expect_ok(kstrtoull("18446744073709551615", 10, &value));
	expect(value == U64_MAX);
	expect_equal(strscpy(copy, "abcd", sizeof(copy)), -E2BIG);
	expect_ok(strcmp(copy, "abc"));
	expect(!memchr_inv("aaa", 'a', 3) && *(char *)memchr_inv("aab", 'a', 3) == 'b');
}

static bool always(gfp_t flags)
{
	return true;
}

static void allocations_are_counted_and_can_fail(void)
{
	void *memory;

	shim.allocation_fails = always;
	expect(!kmalloc(100, GFP_NOIO));
	memory = kmalloc(100, GFP_NOIO | __GFP_NOFAIL);
	expect_within(shim.memory, 100, 128);
	kfree(memory);
}

static void misuse_lock(unsigned int how)
{
	struct mutex mutex;	/* these two guard nothing */
	spinlock_t spinlock;

	mutex_init(&mutex);
	spin_lock_init(&spinlock);
	mutex_lock(&mutex);
	if (how == 0)
		mutex_lock(&mutex);
	shim.task += how == 1;
	lockdep_assert_held(&mutex);
	if (how == 2)
		spin_lock(&spinlock);
	kfree(kmalloc(1, GFP_NOIO));
}

static void misused_locks_abort(void)
{
	unsigned int how;
	int status;

	for (how = 0; how <= 3; how++) {
		if (!fork()) {
			signal(SIGABRT, SIG_DFL);
			setrlimit(RLIMIT_CORE, &(struct rlimit){});
			close(STDERR_FILENO);
			misuse_lock(how);
			_exit(0);
		}
		expect(wait(&status) > 0);
		expect_equal(WIFSIGNALED(status) ? WTERMSIG(status) : 0, how < 3 ? SIGABRT : 0);
	}
}

static void put_block(struct thr_disk *disk, u64 block)
{
	struct thr_buffer *buffer;
	u8 *data = thr_buffer_new(disk, block, &buffer);

	memset(data, (int)block + 1, THR_BLOCK_SIZE);
	*thr_buffer_checked(buffer) = true;
	thr_buffer_dirty(buffer);
	thr_buffer_release(buffer);
}

static void the_cache_is_bounded_and_writes_back(void)
{
	struct ramdisk *ram = ramdisk_create("ram", 1024, 512);
	struct thr_disk *disk = thr_disk_create(&ram->backend, 4);
	const struct thr_disk_stats *stats = thr_disk_stats(disk);
	struct thr_buffer *buffer;
	u64 block;

	for (block = 0; block < 10; block++)
		put_block(disk, block);
	expect_equal(stats->writes, 6);
	thr_buffer_forget(disk, 9);
	expect_ok(thr_buffer_commit(disk));
	expect_equal(stats->writes, 10);
	expect_equal(stats->flushes, 1);

	for (block = 10; block--;) {
		const u8 *data = thr_buffer_read(disk, block, &buffer);

		expect_equal(data[THR_BLOCK_SIZE - 1], block + 1);
		expect_equal(*thr_buffer_checked(buffer), block >= 6);
		thr_buffer_release(buffer);
	}
	expect_equal(stats->reads, 6);
	expect_equal(PTR_ERR(thr_buffer_read(disk, 128, &buffer)), -EIO);

	/* Past the end, so its write-back fails, and only the commit can say so. */
	for (block = 128; block > 120; block--)
		put_block(disk, block);
	expect_equal(thr_buffer_commit(disk), -EIO);
	expect_ok(thr_buffer_commit(disk));
	thr_disk_destroy(disk);
	ramdisk_destroy(ram);
}

/* Writes sectors 1 and 2 of a file of four, and returns what sector 2 held before. */
static u8 overwrite(const char *path, enum thr_file_mode mode, u8 value)
{
	struct thr_backend *file = thr_file_open(path, mode);
	u8 before[4][512], after[4][512];

	expect(!IS_ERR(file));
	expect_equal(file->sectors, 4);
	expect_ok(file->read(file, 0, 4, before));
	memset(after, value, sizeof(after));
	expect_ok(file->write(file, 2, 1, before));
	expect_ok(file->write(file, 1, 2, after));
	expect_ok(file->flush(file));
	expect_ok(file->read(file, 0, 4, after));
	expect(!memchr_inv(after[0], 0, 512) && !memchr_inv(after[3], 0, 512));
	expect(!memchr_inv(after[1], value, 512) && !memchr_inv(after[2], value, 512));
	thr_file_close(file);
	return before[2][0];
}

static void read_only_files_keep_writes_in_memory(void)
{
	FILE *file = tmpfile();
	char path[32];

	expect(file);
	expect_ok(ftruncate(fileno(file), 4 * 512 + 100));
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fileno(file));
	expect_equal(overwrite(path, THR_FILE_WRITABLE, 1), 0);
	expect_equal(overwrite(path, THR_FILE_READ_ONLY, 2), 1);
	expect_equal(overwrite(path, THR_FILE_READ_ONLY, 3), 1);
	fclose(file);
	expect_equal(PTR_ERR(thr_file_open(path, THR_FILE_READ_ONLY)), -ENOENT);
	expect_equal(PTR_ERR(thr_file_open(".", THR_FILE_READ_ONLY)), -ENOTBLK);
}

int main(int argc, char **argv)
{
	static const struct tap_case cases[] = {
		{ "trees", trees_stay_sorted_and_balanced },
		{ "bitmaps", bitmaps_match_an_array },
		{ "strings", strings_are_parsed_strictly },
		{ "allocations", allocations_are_counted_and_can_fail },
		{ "locks", misused_locks_abort },
		{ "cache", the_cache_is_bounded_and_writes_back },
		{ "files", read_only_files_keep_writes_in_memory },
	};

	return tap_main(cases, ARRAY_SIZE(cases), argv);
}
