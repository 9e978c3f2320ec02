/*
 * What a client sends to a storage host: a length, a job, and then any calls. The same bytes are
 * also given to a client, as what a host might send.
 */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "backend/job/format.h"
#include "backend/node/link_internal.h"
#include "serve/calls.h"
#include "serve/disk.h"
#include "serve/run.h"
#include "tests/fuzz/specimen.h"
#include "tests/unit/serve/reference.h"

#define DISK_BYTES (64 * KIB)

/* Larger jobs are only checked. */
#define MOST_BYTES (256 * KIB)

static bool is_quick_to_run(struct wire wire, bool *waits)
{
    struct arena arena = {0};
    struct host_job job = {0};
    struct job_needs needs;
    bool quick = true;

    if (job_get(&wire, &arena, &job) == 0 && job_check(&job, &needs, NULL) == 0) {
        expect(needs.memory <= JOB_MAX_MEMORY && needs.work <= JOB_MAX_WORK, "it is over a limit");
        expect_encoded_rightly(&job);
        *waits = job.source_count || job.parcel_count;
        quick = needs.memory + needs.work + (uint64_t)job_symbols(&job) * job.width < MOST_BYTES;
        if (quick)
            expect_computed_rightly(&job, &needs, 1);
    }
    arena_finish(&arena, 0);
    return quick;
}

/* Every byte of it is 1, but for the table of a column of one block at offset 0, with seed 0. */
static int open_disk(uint8_t contents[DISK_BYTES])
{
    static int fd = -1;
    char path[32];

    memset(contents, 1, DISK_BYTES);
    store64(contents + BLOCK_BYTES, checksum(contents, BLOCK_BYTES, 0));
    bool first = fd < 0;
    fd = first ? memfd_create("disk", MFD_CLOEXEC) : fd;
    expect(pwrite(fd, contents, DISK_BYTES, 0) == DISK_BYTES, "there is no disk: %m");
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    if (first)
        must(disks_add("disk", path, NULL));
    return fd;
}

static void run_on_host(struct wire job, bool waits, struct wire calls)
{
    static uint8_t before[DISK_BYTES], after[DISK_BYTES + 1], bytes[KIB];
    int disk = open_disk(before);
    static unsigned sessions;
    char name[16];
    snprintf(name, sizeof name, "%u", sessions++);
    struct session *session = calls_open(name);
    struct wire wire = wire_over(bytes, sizeof bytes);

    wire_put(&wire, 1, CALL_RUN);
    wire_put(&wire, 4, 1);
    wire_put(&wire, 8, 0);
    wire_put(&wire, 4, 4 + (job.end - job.at));
    wire_put(&wire, 4, 1000);
    wire_put_bytes(&wire, job.at, job.end - job.at);
    must(calls_write(session, bytes, wire.at - bytes));
    if (!waits)
        must(calls_read(session, bytes, sizeof bytes)); /* its answer */
    calls_write(session, calls.at, calls.end - calls.at);

    /* The ping spares the read its wait. */
    must(calls_write(session, (uint8_t[CALL_HEAD_BYTES]){CALL_PING}, CALL_HEAD_BYTES));
    must(calls_read(session, bytes, sizeof bytes));
    calls_close(session);
    while (runs_count())
        sched_yield();

    expect(pread(disk, after, DISK_BYTES + 1, 0) == DISK_BYTES, "the disk's size has changed");
    expect(memchr(calls.at, CALL_WRITE, calls.end - calls.at) ||
               memcmp(before, after, DISK_BYTES) == 0,
           "a job has written by itself");
}

static void take_as_client(const uint8_t *data, size_t size)
{
    struct link link = {0};
    struct call call = {malloc(40), .room = 40};
    struct wire wire = wire_over(data, size);

    must(link_init(&link));
    link_call(&link, &(struct message){.kind = CALL_PING}, &call);
    link_deliver(&link, data, size);
    link_destroy(&link);
    expect(call.result != -EINPROGRESS && call.result <= 40, "a call ends with %d", call.result);
    free(call.reply);

    answer_get(&wire, &(struct job_answer){0});
    wire = wire_over(data, size);
    facts_get(&wire, &(struct host_facts){0});
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0)
        return 0;
    size_t length = MIN(*data, size - 1);
    struct wire job = wire_over(data + 1, length);

    bool waits = false;
    if (is_quick_to_run(job, &waits))
        run_on_host(job, waits, wire_over(job.end, size - 1 - length));
    take_as_client(data, size);
    return 0;
}
