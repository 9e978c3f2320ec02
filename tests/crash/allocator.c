#include "tests/crash/allocator.h"

#include <errno.h>
#include <sqlite3.h>
#include <stdatomic.h>

#include "base/buffer.h"
#include "tests/support/harness.h"

static atomic_int_least64_t countdowns[2];
static sqlite3_mem_methods sqlite_own;

static bool fails(enum allocator allocator)
{
    if (atomic_fetch_sub(&countdowns[allocator], 1) != 1)
        return false;
    errno = ENOMEM;
    return true;
}

void allocator_arm(enum allocator allocator, uint64_t nth)
{
    countdowns[allocator] = nth;
}

bool allocator_disarm(enum allocator allocator)
{
    return atomic_exchange(&countdowns[allocator], 0) <= 0;
}

#define WRAP(type, name, parameters, arguments)                              \
    type *__real_##name parameters; /* NOLINT(bugprone-macro-parentheses) */ \
    type *__wrap_##name parameters; /* NOLINT(bugprone-macro-parentheses) */ \
    type *__wrap_##name parameters  /* NOLINT(bugprone-macro-parentheses) */ \
    {                                                                        \
        return fails(OWN_ALLOCATIONS) ? NULL : __real_##name arguments;      \
    }

WRAP(void, malloc, (size_t size), (size))
WRAP(void, calloc, (size_t count, size_t size), (count, size))
WRAP(void, realloc, (void *memory, size_t size), (memory, size))
WRAP(void, aligned_alloc, (size_t alignment, size_t size), (alignment, size))

/* These mostly reuse memory, and would hardly ever fail through the others. */
WRAP(struct buffer, buffer_new, (size_t size), (size))
WRAP(struct buffer, buffer_zeroed, (size_t size), (size))

static void *sqlite_allocate(int size)
{
    return fails(SQLITE_ALLOCATIONS) ? NULL : sqlite_own.xMalloc(size);
}

static void *sqlite_reallocate(void *memory, int size)
{
    return fails(SQLITE_ALLOCATIONS) ? NULL : sqlite_own.xRealloc(memory, size);
}

void allocator_install(void)
{
    expect(sqlite3_config(SQLITE_CONFIG_GETMALLOC, &sqlite_own) == SQLITE_OK, "SQLite is in use");
    sqlite3_mem_methods methods = sqlite_own;
    methods.xMalloc = sqlite_allocate;
    methods.xRealloc = sqlite_reallocate;
    sqlite3_config(SQLITE_CONFIG_MALLOC, &methods);
}
