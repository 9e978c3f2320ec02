/* The checks on locks, which this file turns on for itself whatever the build. */
#if (defined(__SANITIZE_ADDRESS__) || !defined(__OPTIMIZE__)) && !DEBUG_CHECKS
#warning "a sanitized or unoptimised build should check its locks"
#endif
#undef DEBUG_CHECKS
#define DEBUG_CHECKS 1

#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/lock.h"
#include "base/util.h"
#include "tests/support/harness.h"

static struct lock commit = LOCK_INITIALIZER(LOCK_COMMIT);
static struct lock catalog = LOCK_INITIALIZER(LOCK_CATALOG);
static struct lock store = LOCK_INITIALIZER(LOCK_STORE), other_store = LOCK_INITIALIZER(LOCK_STORE);
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;

static void expect_abort(void (*misuse)(void), const char *complaint)
{
    char text[200] = "";
    int status;
    FILE *log = tmpfile();
    expect(log, "there is no temporary file");

    fflush(stdout);
    pid_t child = fork();
    expect(child >= 0, "cannot fork");
    if (child == 0) {
        prctl(PR_SET_DUMPABLE, 0);
        signal(SIGABRT, SIG_DFL);
        dup2(fileno(log), STDERR_FILENO);
        misuse();
        _exit(0);
    }
    expect(waitpid(child, &status, 0) == child, "the child is lost");
    expect(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT, "not caught: %s", complaint);
    expect(pread(fileno(log), text, sizeof text - 1, 0) > 0 && strstr(text, complaint),
           "\"%s\" is not in \"%s\"", complaint, text);
    fclose(log);
}

static void take_outer_last(void)
{
    lock_take(&catalog);
    lock_take(&commit);
}

static void take_outer_last_with_a_deadline(void)
{
    lock_take(&catalog);
    lock_take_until(&commit, clock_now());
}

static void take_two_of_a_kind(void)
{
    lock_take(&store);
    lock_take(&other_store);
}

static void wait_on_the_outer(void)
{
    lock_take(&commit);
    lock_take(&catalog);
    lock_wait_until(&condition, &commit, clock_now());
}

static void a_wrong_order_is_caught(uint64_t seed)
{
    (void)seed;
    expect_abort(take_outer_last, "out of order");
    expect_abort(take_outer_last_with_a_deadline, "out of order");
    expect_abort(take_two_of_a_kind, "out of order");
    expect_abort(wait_on_the_outer, "out of order");
}

static void need_what_was_released(void)
{
    lock_take(&catalog);
    lock_release(&catalog);
    assert_held(LOCK_CATALOG);
}

static void release_what_is_not_held(void)
{
    lock_release(&catalog);
}

static void a_missing_lock_is_caught(uint64_t seed)
{
    (void)seed;
    expect_abort(need_what_was_released, "not held");
    expect_abort(release_what_is_not_held, "not held");
}

static void wait_under_the_catalog(void)
{
    lock_take(&catalog);
    assert_may_wait_for_nodes();
}

static void wait_under_more_than_is_excused(void)
{
    lock_take(&catalog);
    lock_take(&store);
    excuse_waits_under(LOCK_CATALOG);
    assert_may_wait_for_nodes();
}

static void waiting_for_a_node_under_the_catalog_is_caught(uint64_t seed)
{
    (void)seed;
    expect_abort(wait_under_the_catalog, "waited for under a lock");
    expect_abort(wait_under_more_than_is_excused, "waited for under a lock");
}

static void the_right_order_passes(uint64_t seed)
{
    (void)seed;
    lock_take(&commit);
    assert_may_wait_for_nodes();
    expect(lock_take_until(&catalog, NEVER) && lock_try(&store), "a free lock is refused");
    expect(!lock_wait_until(&condition, &store, clock_now()), "a wait ends with no signal");

    /* Any order of releasing will do. */
    lock_release(&catalog);
    lock_release(&store);
    lock_take(&catalog);
    assert_held(LOCK_COMMIT);
    lock_release(&commit);
    lock_release(&catalog);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"a_wrong_order_is_caught", a_wrong_order_is_caught},
        {"a_missing_lock_is_caught", a_missing_lock_is_caught},
        {"waiting_for_a_node_under_the_catalog_is_caught",
         waiting_for_a_node_under_the_catalog_is_caught},
        {"the_right_order_passes", the_right_order_passes},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
