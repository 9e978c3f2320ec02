/* What every test program here needs: named tests, seeded chance, and a way to fail. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct test {
    const char *name;
    void (*run)(uint64_t seed);
};

/* Runs the tests that are named as arguments, or else all, with the seed in MENDFS_SEED or 1. */
int run_tests(int argc, char **argv, const struct test *tests, size_t count);

/* A number from the environment. */
uint64_t setting(const char *name, uint64_t otherwise);

/* How much to do: MENDFS_COUNT if set, the last with MENDFS_LONG=1, or else as the build suits. */
uint64_t effort(uint64_t sanitized, uint64_t optimised, uint64_t long_mode);

/*
 * Says where the test has got to, for give_up(). From then on the program is stopped as stuck
 * unless this is called every ten minutes. For the main thread.
 */
void note_progress(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Prints the message, the test and its seed, and aborts. */
_Noreturn void give_up(const char *file, int line, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#define expect(condition, ...) ((condition) ? (void)0 : give_up(__FILE__, __LINE__, __VA_ARGS__))

/* The call must not give a negative errno. */
#define must(call)                                              \
    do {                                                        \
        int64_t outcome = (call);                               \
        expect(outcome >= 0, #call ": %s", strerror(-outcome)); \
    } while (0)

/* Memory for the tests themselves. It is never NULL, even while the product's allocations fail. */
void *resize(void *memory, size_t count, size_t size);
void *zeroed(size_t count, size_t size);

/* As array_push(), on that memory. */
#define list_push(list, ...)                                                                 \
    do {                                                                                     \
        if ((list)->count == (list)->capacity) {                                             \
            (list)->capacity = 2 * (list)->capacity + 16;                                    \
            (list)->items =                                                                  \
                resize((list)->items, (list)->capacity, sizeof(__typeof__(*(list)->items))); \
        }                                                                                    \
        (list)->items[(list)->count++] = (__VA_ARGS__);                                      \
    } while (0)

/* Any value is a good seed. Not for two threads at once. */
struct dice {
    uint64_t state;
};

uint64_t roll(struct dice *dice);

/* Random bytes. With `compressible` they shrink to about a third. */
void roll_bytes(struct dice *dice, void *out, size_t length, bool compressible);

static inline uint64_t roll_below(struct dice *dice, uint64_t limit)
{
    return limit ? roll(dice) % limit : 0;
}

static inline bool one_in(struct dice *dice, uint64_t odds)
{
    return roll_below(dice, odds) == 0;
}
