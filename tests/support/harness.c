#include "tests/support/harness.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

/* Every sanitizer's run-time library has this. */
extern void __sanitizer_print_stack_trace(void) __attribute__((weak));

#define STUCK_SECONDS 600

static const char *running = "";
static char progress[100];
static pthread_mutex_t progress_lock = PTHREAD_MUTEX_INITIALIZER;

uint64_t setting(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    return text && *text ? strtoull(text, NULL, 0) : otherwise;
}

uint64_t effort(uint64_t sanitized, uint64_t optimised, uint64_t long_mode)
{
    uint64_t quick = __sanitizer_print_stack_trace ? sanitized : optimised;
    return setting("MENDFS_COUNT", setting("MENDFS_LONG", 0) ? long_mode : quick);
}

void note_progress(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    pthread_mutex_lock(&progress_lock);
    vsnprintf(progress, sizeof progress, format, arguments);
    pthread_mutex_unlock(&progress_lock);
    va_end(arguments);
    alarm(STUCK_SECONDS);
}

void give_up(const char *file, int line, const char *format, ...)
{
    va_list arguments;

    pthread_mutex_lock(&progress_lock);
    fprintf(stderr, "FAILED %s with MENDFS_SEED=%ju, at %s\n%s:%d: ", running,
            (uintmax_t)setting("MENDFS_SEED", 1), *progress ? progress : "an input", file, line);
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    abort();
}

static void run_one(const struct test *test)
{
    uint64_t seed = setting("MENDFS_SEED", 1), start = clock_now();

    running = test->name;
    printf("%s, seed %ju\n", test->name, (uintmax_t)seed);
    note_progress("the start");
    test->run(seed);
    printf("  passed in %.1f s\n", seconds_since(start));
}

int run_tests(int argc, char **argv, const struct test *tests, size_t count)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (size_t i = 0; argc == 1 && i < count; i++)
        run_one(&tests[i]);
    for (int argument = 1; argument < argc; argument++) {
        size_t i = 0;
        while (i < count && strcmp(tests[i].name, argv[argument]) != 0)
            i++;
        expect(i < count, "there is no test named %s", argv[argument]);
        run_one(&tests[i]);
    }
    return 0;
}

/* The product does not use reallocarray(), so the tests that fail allocations leave it alone. */
void *resize(void *memory, size_t count, size_t size)
{
    memory = reallocarray(memory, count ? count : 1, size);
    expect(memory, "out of memory");
    return memory;
}

void *zeroed(size_t count, size_t size)
{
    return memset(resize(NULL, count, size), 0, count * size);
}

/* SplitMix64. */
uint64_t roll(struct dice *dice)
{
    uint64_t value = dice->state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

void roll_bytes(struct dice *dice, void *out, size_t length, bool compressible)
{
    uint64_t word = 0;

    for (size_t at = 0; at < length; at += sizeof word) {
        if (!compressible || at % (4 * sizeof word) == 0)
            word = roll(dice);
        memcpy((uint8_t *)out + at, &word, MIN(sizeof word, length - at));
    }
}
