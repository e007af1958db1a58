/* SPDX-License-Identifier: GPL-2.0-only */
/* The kernel's types, byte orders, arithmetic and error pointers. */
#ifndef THRESHER_SHIM_BASICS_H
#define THRESHER_SHIM_BASICS_H

#include <assert.h>
#include <ctype.h>
#include <endian.h>
#include <errno.h>
#include <limits.h>
#include <linux/types.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/types.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s64 s64;

#define U16_MAX	0xffffU
#define U32_MAX	0xffffffffU
#define U64_MAX	0xffffffffffffffffULL

#define __packed		__attribute((packed))
#define __printf(text, first)	__attribute((format(printf, text, first)))
#define __noreturn		__attribute((noreturn))
#define fallthrough		__attribute((__fallthrough__))

#define cpu_to_le16(value)	((__le16)htole16(value))
#define cpu_to_le32(value)	((__le32)htole32(value))
#define cpu_to_le64(value)	((__le64)htole64(value))
#define le16_to_cpu(value)	((u16)le16toh(value))
#define le32_to_cpu(value)	((u32)le32toh(value))
#define le64_to_cpu(value)	((u64)le64toh(value))

#define smp_rmb()		((void)0)	/* there is one thread */
#define READ_ONCE(place)		(place)
#define WRITE_ONCE(place, value)	((place) = (value))

#define ARRAY_SIZE(array)	(sizeof(array) / sizeof(typeof(*(array))))
#define container_of(pointer, type, member) \
	((type *)((char *)(pointer) - offsetof(type, member)))

/* Each use gets names of its own, so that uses can nest. */
#define SHIM_PICK(one, other, less, unique) ({				\
	typeof(one) one_##unique = (one);				\
	typeof(other) other_##unique = (other);				\
									\
	(one_##unique < other_##unique) == (less) ? one_##unique : other_##unique; \
})
#define SHIM_EXPAND_PICK(...)	SHIM_PICK(__VA_ARGS__)
#define min(one, other)		SHIM_EXPAND_PICK(one, other, true, __COUNTER__)
#define max(one, other)		SHIM_EXPAND_PICK(one, other, false, __COUNTER__)
#define min_t(type, one, other)	SHIM_EXPAND_PICK((type)(one), (type)(other), true, __COUNTER__)
#define max_t(type, one, other)	SHIM_EXPAND_PICK((type)(one), (type)(other), false, __COUNTER__)
#define clamp(value, low, high)	min(max(value, low), high)
#define clamp_t(type, value, low, high) clamp((type)(value), (type)(low), (type)(high))

#define swap(one, other) do {			\
	typeof(one) *one_ = &(one);		\
	typeof(other) *other_ = &(other);	\
	typeof(*one_) kept_ = *one_;		\
						\
	*one_ = *other_;			\
	*other_ = kept_;			\
} while (0)

#define DIV_ROUND_UP(value, divisor) ({		\
	typeof(divisor) divisor_ = (divisor);	\
						\
	((value) + divisor_ - 1) / divisor_;	\
})

#define DIV_ROUND_UP_ULL(value, divisor) DIV_ROUND_UP((u64)(value), divisor)

/* To a power of two. */
#define round_down(value, unit)	((value) & ~((typeof(value))(unit) - 1))
#define round_up(value, unit)	((((value) - 1) | ((typeof(value))(unit) - 1)) + 1)

static inline u64 div_u64(u64 value, u32 divisor)
{
	return value / divisor;
}

static inline u64 div64_u64(u64 value, u64 divisor)
{
	return value / divisor;
}

#define MAX_ERRNO 4095

static inline void *ERR_PTR(long error)
{
	return (void *)error;
}

static inline int PTR_ERR(const void *pointer)
{
	return (int)(long)pointer;
}

static inline bool IS_ERR(const void *pointer)
{
	return (unsigned long)pointer >= (unsigned long)-MAX_ERRNO;
}

#endif
