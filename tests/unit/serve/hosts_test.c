/* Errands on real servers. The program `mendfs` is named by MENDFS. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "backend/job/errand.h"
#include "backend/node/label.h"
#include "base/wire.h"
#include "tests/support/harness.h"
#include "tests/unit/serve/draft.h"

#define HOSTS 4
#define DISK_BYTES (256 * MIB)
#define SYMBOL (32 * KIB)
#define COLUMN (2 * SYMBOL)
#define SLOT (COLUMN + BLOCK_BYTES)
#define PATIENCE (120 * SECOND)

/* Hosts 0 to 2 are each other's peers. Host 3 has none. */
static struct server {
    pid_t process;
    struct store *store;
} servers[HOSTS];

static const char *program;
static char directory[256];
static struct dice dice;

static uint64_t id(unsigned host)
{
    return servers[host].store->served.host;
}

static void start_server(unsigned host)
{
    char socket[] = {'s', '0' + host, 0}, disk[] = {'d', '=', 'i', '0' + host, 0}, uri[400];
    int image = open(disk + 2, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    expect(image >= 0 && ftruncate(image, DISK_BYTES) == 0 && close(image) == 0, "no image");

    if ((servers[host].process = fork()) == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        execl(program, "mendfs", "serve", "--socket", socket, disk,
              host == 3 ? NULL : "--peer=nbd+unix://?socket=s0", "--peer=nbd+unix://?socket=s1",
              "--peer=nbd+unix://?socket=s2", NULL);
        _exit(127);
    }
    snprintf(uri, sizeof uri, "nbd+unix:///d?socket=%s/%s", directory, socket);
    while (store_open(uri, STORE_WRITE, &servers[host].store, NULL) < 0) {
        expect(waitpid(servers[host].process, NULL, WNOHANG) == 0, "a server has ended");
        clock_sleep(10 * MILLISECOND);
    }
}

static void stop_server(unsigned host)
{
    kill(servers[host].process, SIGKILL);
    waitpid(servers[host].process, NULL, 0);
    store_release(servers[host].store);
}

static void freeze(unsigned host)
{
    kill(servers[host].process, SIGSTOP);
    waitpid(servers[host].process, NULL, WUNTRACED);
}

static void perform(unsigned host, struct io io)
{
    struct batch *batch = batch_new();
    batch_add(batch, servers[host].store, &io);
    must(batch_finish(batch, PATIENCE));
}

/* A column with its table, and a slot that has never been used. */
struct sample {
    struct buffer *bytes;
    struct job_column column;
};

static void seal(struct sample *sample)
{
    uint8_t *bytes = sample->bytes->data;

    for (size_t block = 0; block < COLUMN / BLOCK_BYTES; block++)
        store64(bytes + COLUMN + 8 * block,
                checksum(bytes + block * BLOCK_BYTES, BLOCK_BYTES, sample->column.seed + block));
    sample->column.hash = checksum(bytes + COLUMN, BLOCK_BYTES, sample->column.seed - 1);
}

static struct sample sample_new(void)
{
    static uint64_t next = LABEL_BYTES;
    struct sample sample = {buffer_zeroed(SLOT), {.offset = next += SLOT, .seed = roll(&dice)}};

    roll_bytes(&dice, sample.bytes->data, COLUMN, false);
    seal(&sample);
    return sample;
}

static void put(unsigned host, const struct sample *sample)
{
    perform(host, (struct io){IO_WRITE, sample->column.offset, SLOT, sample->bytes,
                              sample->bytes->data, 0});
}

static bool has(unsigned host, const struct sample *sample)
{
    struct buffer *found = buffer_new(SLOT);

    perform(host, (struct io){IO_READ, sample->column.offset, SLOT, found, found->data, 0});
    bool same = memcmp(found->data, sample->bytes->data, SLOT) == 0;
    buffer_release(found);
    return same;
}

static struct job_column used_for(const struct sample *sample, enum column_use use)
{
    struct job_column column = sample->column;
    column.use = use;
    return column;
}

static void add(struct errand *errand, unsigned host, const struct draft *draft)
{
    must(errand_add(errand, servers[host].store, &draft->job));
}

static void add_giver(struct errand *errand, unsigned host, const struct sample *sample)
{
    struct draft draft;

    draft_begin(&draft, 2, SYMBOL);
    draft_column(&draft, sample->column);
    draft_offer(&draft, 0, 0);
    draft_offer(&draft, 0, 1);
    add(errand, host, &draft);
}

static void add_taker(struct errand *errand, unsigned host, uint64_t from,
                      const struct sample *sample)
{
    struct draft draft;

    draft_begin(&draft, 2, SYMBOL);
    draft_column(&draft, used_for(sample, COLUMN_STORE));
    draft_source(&draft, from, 0);
    for (unsigned row = 0; row < 2; row++)
        draft_store(&draft, row, draft_fetch(&draft, 0));
    add(errand, host, &draft);
}

/* Job 0 gives the column, and job 1 takes it. */
static struct errand *start_copy(unsigned from, unsigned to, const struct sample *sample,
                                 uint64_t patience)
{
    struct errand *errand = errand_new(patience);

    add_giver(errand, from, sample);
    add_taker(errand, to, id(from), sample);
    errand_start(errand);
    return errand;
}

static bool write_held(struct errand *errand, unsigned index, unsigned host)
{
    perform(host, errand_write_io(errand, index, 0));
    return errand_wrote(errand, index, 0);
}

/* Frees the errand. */
static void expect_failure(struct errand *errand, unsigned index, enum job_outcome outcome)
{
    expect(errand_wait(errand, NULL) == -EIO, "the errand does not fail");
    expect(errand_culprit(errand) == index, "job %u is blamed", errand_culprit(errand));
    expect(errand_answer(errand, index)->outcome == outcome, "%s",
           job_outcome_text(errand_answer(errand, index)->outcome));
    errand_free(errand);
}

static void a_host_knows_the_peers_that_it_reaches(uint64_t seed)
{
    struct host_facts facts;

    (void)seed;
    for (unsigned tries = 0; tries < 30; tries++) { /* a peer has only two seconds */
        must(host_ask(servers[1].store, PATIENCE, &facts, NULL));
        if (facts.peer_count == facts.peers_named)
            break;
    }
    expect(facts.peers_named == 2 && facts.peer_count == 2 && facts.peers[0] == id(0) &&
               facts.peers[1] == id(2) && strcmp(facts.release, MENDFS_VERSION) == 0,
           "it reaches %u of %u", facts.peer_count, facts.peers_named);
    must(host_ask(servers[3].store, PATIENCE, &facts, NULL));
    expect(facts.peers_named == 0, "a host has peers that it was not given");
}

static void a_peer_that_is_slow_to_answer_is_still_reached(uint64_t seed)
{
    struct host_facts facts;

    a_host_knows_the_peers_that_it_reaches(seed);
    freeze(0);
    for (uint64_t patience = GLANCE; host_ask(servers[1].store, patience, &facts, NULL) < 0;)
        expect((patience *= 2) < PATIENCE, "a host waits for its peer");
    kill(servers[0].process, SIGCONT);
    expect(facts.peer_count == 2, "it reaches %u", facts.peer_count);
}

/* Each replacement downloads one row, passes it on, and gets the other row in return. */
static struct errand *start_exchange(const struct sample *sample, unsigned helper)
{
    struct errand *errand = errand_new(PATIENCE);
    struct draft draft;

    for (unsigned row = 0; row < 2; row++) {
        draft_begin(&draft, 2, SYMBOL);
        draft_column(&draft, used_for(sample, COLUMN_STORE));
        uint32_t own = draft_fetch(&draft, draft_source(&draft, id(helper), row));
        draft_offer(&draft, 0, own);
        draft_store(&draft, row, own);
        unsigned fellow = draft_source(&draft, id((helper + 2 - row) % 3), 0);
        draft_store(&draft, 1 - row, draft_fetch(&draft, fellow));
        add(errand, (helper + 1 + row) % 3, &draft);
    }
    draft_begin(&draft, 2, SYMBOL);
    draft_column(&draft, sample->column);
    draft_offer(&draft, 0, 0);
    draft_offer(&draft, 1, 1);
    add(errand, helper, &draft);
    errand_start(errand);
    return errand;
}

/* nbdkit has 16 threads for a connection. */
static void hosts_that_wait_for_each_other_many_times_over_finish(uint64_t seed)
{
    struct sample samples[90];
    struct errand *errands[LENGTH(samples)];

    dice.state = seed;
    for (unsigned i = 0; i < LENGTH(samples); i++) {
        samples[i] = sample_new();
        put(i % 3, &samples[i]);
    }
    freeze(0);
    for (unsigned i = 0; i < LENGTH(samples); i++)
        errands[i] = start_exchange(&samples[i], i % 3);
    kill(servers[0].process, SIGCONT);

    for (unsigned i = LENGTH(samples); i-- > 0;) {
        must(errand_wait(errands[i], NULL));
        const struct job_answer *helper = errand_answer(errands[i], 2);
        expect(helper->sent_bytes == COLUMN && helper->read_bytes == SLOT, "a helper miscounts");
        for (unsigned job = 0; job < 2; job++) {
            const struct job_answer *answer = errand_answer(errands[i], job);
            unsigned host = (i + 1 + job) % 3;
            expect(answer->sent_bytes == SYMBOL && answer->hashes[0] == samples[i].column.hash,
                   "a replacement's answer is wrong");
            expect(!has(host, &samples[i]), "a job has written by itself");
            expect(write_held(errands[i], job, host) && has(host, &samples[i]), "it is not there");
        }
        errand_free(errands[i]);
        buffer_release(samples[i].bytes);
    }
}

static void the_mounting_host_gives_and_takes_parcels(uint64_t seed)
{
    dice.state = seed;
    struct sample sample = sample_new();
    struct buffer *window = buffer_new(128);
    struct errand *errand = errand_new(PATIENCE);
    struct draft draft;

    put(3, &sample);
    draft_begin(&draft, 2, SYMBOL);
    draft.job.start = BLOCK_BYTES - 64;
    draft.job.width = 128;
    draft_column(&draft, sample.column);
    draft_offer(&draft, 0, draft_combine(&draft, (struct term[]){{0, 1}, {1, 1}}, 2));
    add(errand, 3, &draft);
    add_taker(errand, 0, FROM_MOUNT, &sample);
    must(errand_collect(errand, 0, 0, window, window->data));
    errand_start(errand);

    must(errand_await(errand, 0, 0, NULL));
    const uint8_t *row = sample.bytes->data + draft.job.start;
    for (size_t i = 0; i < 128; i++)
        expect(window->data[i] == (row[i] ^ row[SYMBOL + i]), "byte %zu is wrong", i);
    errand_supply(errand, 1, 0, sample.bytes, sample.bytes->data);
    must(errand_wait(errand, NULL));
    expect(errand_answer(errand, 0)->read_bytes == 5 * BLOCK_BYTES, "it reads more than it needs");
    expect(write_held(errand, 1, 0) && has(0, &sample), "what was supplied is not written");
    errand_free(errand);
    buffer_release(window);
    buffer_release(sample.bytes);
}

static void columns_are_verified_in_place(uint64_t seed)
{
    dice.state = seed;
    struct sample samples[] = {sample_new(), sample_new(), sample_new()};
    struct errand *errand = errand_new(PATIENCE);
    uint8_t folds[2 * FOLD_BYTES];
    struct draft draft;

    samples[0].bytes->data[roll_below(&dice, COLUMN)] ^= 1;
    samples[1].bytes->data[SLOT - 1] ^= 1;
    draft_begin(&draft, 2, SYMBOL);
    draft.job.fold_key = roll(&dice) | 1;
    for (unsigned i = 0; i < LENGTH(samples); i++) {
        put(3, &samples[i]);
        draft_column(&draft, used_for(&samples[i], COLUMN_VERIFY));
    }
    draft_column(&draft,
                 (struct job_column){COLUMN_SUMS, 0, samples[0].column.offset, 7, .blocks = 2});
    add(errand, 3, &draft);
    errand_start(errand);
    must(errand_wait(errand, NULL));

    expect(errand_answer(errand, 0)->bad_columns == 3, "the wrong columns are called bad");
    must(fold_symbols(draft.job.fold_key, samples[2].bytes->data, SYMBOL, 2, folds));
    expect(memcmp(errand_yield(errand, 0, 2), folds, sizeof folds) == 0, "the folds are wrong");
    expect(load64(errand_yield(errand, 0, 3) + 8) ==
               checksum(samples[0].bytes->data + BLOCK_BYTES, BLOCK_BYTES, 7),
           "a block's sum is wrong");
    errand_free(errand);
    for (unsigned i = 0; i < LENGTH(samples); i++)
        buffer_release(samples[i].bytes);
}

static void a_failure_names_its_cause(uint64_t seed)
{
    dice.state = seed;
    struct sample sample = sample_new(), other = sample;

    put(0, &sample);
    put(3, &sample);
    expect_failure(start_copy(0, 3, &sample, PATIENCE), 1, JOB_UNREACHABLE);
    expect_failure(start_copy(3, 0, &sample, PATIENCE), 1, JOB_UNREACHABLE);

    struct errand *errand = errand_new(PATIENCE);
    other.column.hash++;
    add_giver(errand, 0, &sample);
    add_taker(errand, 1, id(0), &other);
    errand_start(errand);
    expect(errand_wait(errand, NULL) == -EIO && !write_held(errand, 1, 1) && !has(1, &sample),
           "a column with the wrong hash is written");
    expect_failure(errand, 1, JOB_MISMATCH);

    sample.bytes->data[roll_below(&dice, SLOT)] ^= 1;
    put(0, &sample);
    errand = start_copy(0, 1, &sample, PATIENCE);
    expect(errand_wait(errand, NULL) == -EIO, "a damaged column is passed on");
    expect(errand_answer(errand, 0)->sent_bytes == 0, "some of a damaged column is sent");
    expect_failure(errand, 0, JOB_DAMAGED);
    buffer_release(sample.bytes);
}

static void a_job_stays_on_the_disks(uint64_t seed)
{
    const struct job_column outside[] = {{.offset = DISK_BYTES - COLUMN}, {.disk = 1}};

    (void)seed;
    for (size_t i = 0; i < 2 * LENGTH(outside); i++) {
        struct errand *errand = errand_new(PATIENCE);
        struct sample sample = {.column = outside[i / 2]};
        if (i % 2)
            add_giver(errand, 0, &sample);
        else
            add_taker(errand, 0, FROM_MOUNT, &sample);
        errand_start(errand);
        expect_failure(errand, 0, JOB_REFUSED);
    }
}

/* It takes nearly the most memory that a job may, and waits for the mounting host. */
static struct errand *start_hog(unsigned host)
{
    struct errand *errand = errand_new(PATIENCE);
    struct draft draft;

    draft_begin(&draft, 1, 60 * MIB);
    draft_source(&draft, FROM_MOUNT, 0);
    for (unsigned i = 0; i < 4; i++)
        draft_fetch(&draft, 0);
    add(errand, host, &draft);
    errand_start(errand);
    return errand;
}

static void a_host_takes_no_more_than_its_memory_and_gets_it_back(uint64_t seed)
{
    struct host_facts facts;
    struct errand *hogs[8];
    atomic_bool at_once = true;

    (void)seed;
    must(host_ask(servers[3].store, PATIENCE, &facts, NULL));
    size_t fit = facts.memory / (240 * MIB + 4 * KIB);
    for (size_t i = 0; i < fit; i++)
        hogs[i] = start_hog(3);
    expect_failure(start_hog(3), 0, JOB_BUSY);
    for (size_t i = 0; i < fit; i++)
        errand_free(hogs[i]);

    /* A refusal would come before the facts do. */
    for (int result = -EIO; result != -ECANCELED;) {
        hogs[0] = start_hog(3);
        must(host_ask(servers[3].store, PATIENCE, &facts, NULL));
        result = errand_wait(hogs[0], &at_once);
        errand_free(hogs[0]);
    }
}

static void a_held_column_never_lands_on_a_later_write(uint64_t seed)
{
    dice.state = seed;
    struct sample sample = sample_new(), later = sample_new();

    put(0, &sample);
    struct errand *errand = start_copy(0, 1, &sample, PATIENCE);
    must(errand_wait(errand, NULL));
    later.column.offset = sample.column.offset + COLUMN;
    put(1, &later);
    expect(!write_held(errand, 1, 1) && has(1, &later), "the slot's next use is overwritten");
    errand_free(errand);
    buffer_release(sample.bytes);
    buffer_release(later.bytes);
}

static void note_done(struct store_request *request, int result)
{
    expect(result == 0, "a declined write fails the disk: %s", strerror(-result));
    atomic_store((atomic_bool *)(request + 1), true);
}

static void a_write_that_outlasts_its_lease_is_declined(uint64_t seed)
{
    dice.state = seed;
    struct sample sample = sample_new();
    struct store *store = servers[1].store;

    put(0, &sample);
    struct errand *errand = start_copy(0, 1, &sample, PATIENCE);
    must(errand_wait(errand, NULL));
    struct io io = errand_write_io(errand, 1, 0);
    struct {
        struct store_request request;
        atomic_bool done;
    } write = {{io.kind, io.offset, io.length, io.data, .done = note_done}, false};

    freeze(1);
    store->writable_until = clock_uptime() + 20 * MILLISECOND;
    store_submit(store, &write.request);
    clock_sleep(20 * MILLISECOND);
    kill(servers[1].process, SIGCONT);
    while (!write.done)
        clock_sleep(MILLISECOND);
    store->writable_until = NEVER;
    expect(!errand_wrote(errand, 1, 0) && !has(1, &sample), "it is written without a lease");
    errand_free(errand);

    errand = start_copy(0, 1, &sample, PATIENCE);
    must(errand_wait(errand, NULL));
    store->writable_until = clock_uptime() + PATIENCE;
    expect(write_held(errand, 1, 1) && has(1, &sample), "it is declined within the lease");
    store->writable_until = NEVER;
    errand_free(errand);
    buffer_release(sample.bytes);
}

static void jobs_that_wait_in_a_circle_end(uint64_t seed)
{
    struct errand *errand = errand_new(10 * MILLISECOND);
    struct draft draft;

    (void)seed;
    for (unsigned host = 0; host < 2; host++) {
        draft_begin(&draft, 1, BLOCK_BYTES);
        draft_offer(&draft, 0, draft_fetch(&draft, draft_source(&draft, id(1 - host), 0)));
        add(errand, host, &draft);
    }
    errand_start(errand);
    expect(errand_wait(errand, NULL) == -EIO, "the errand does not fail");
    errand_free(errand);
}

static void a_helper_that_hangs_or_dies_is_blamed_and_can_come_back(uint64_t seed)
{
    dice.state = seed;
    struct sample sample = sample_new();

    put(0, &sample);
    freeze(0);
    expect_failure(start_copy(0, 1, &sample, SECOND), 0, JOB_LOST);
    struct errand *errand = start_copy(0, 1, &sample, PATIENCE);
    stop_server(0);
    expect_failure(errand, 0, JOB_LOST);

    start_server(0);
    errand = start_copy(0, 1, &sample, PATIENCE);
    must(errand_wait(errand, NULL));
    errand_free(errand);
    buffer_release(sample.bytes);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"a_host_knows_the_peers_that_it_reaches", a_host_knows_the_peers_that_it_reaches},
        {"a_peer_that_is_slow_to_answer_is_still_reached",
         a_peer_that_is_slow_to_answer_is_still_reached},
        {"hosts_that_wait_for_each_other_many_times_over_finish",
         hosts_that_wait_for_each_other_many_times_over_finish},
        {"the_mounting_host_gives_and_takes_parcels", the_mounting_host_gives_and_takes_parcels},
        {"columns_are_verified_in_place", columns_are_verified_in_place},
        {"a_failure_names_its_cause", a_failure_names_its_cause},
        {"a_job_stays_on_the_disks", a_job_stays_on_the_disks},
        {"a_host_takes_no_more_than_its_memory_and_gets_it_back",
         a_host_takes_no_more_than_its_memory_and_gets_it_back},
        {"a_held_column_never_lands_on_a_later_write", a_held_column_never_lands_on_a_later_write},
        {"a_write_that_outlasts_its_lease_is_declined",
         a_write_that_outlasts_its_lease_is_declined},
        {"jobs_that_wait_in_a_circle_end", jobs_that_wait_in_a_circle_end},
        {"a_helper_that_hangs_or_dies_is_blamed_and_can_come_back",
         a_helper_that_hangs_or_dies_is_blamed_and_can_come_back},
    };

    signal(SIGPIPE, SIG_IGN);
    strcpy(directory, "/var/tmp/mendfs-test-XXXXXX");
    program = getenv("MENDFS");
    expect(program && mkdtemp(directory) && chdir(directory) == 0, "nowhere to work");
    for (unsigned host = 0; host < HOSTS; host++)
        start_server(host);
    int status = run_tests(argc, argv, TESTS, LENGTH(TESTS));
    for (unsigned host = 0; host < HOSTS; host++) {
        stop_server(host);
        unlink((char[]){'s', '0' + host, 0});
        unlink((char[]){'i', '0' + host, 0});
    }
    rmdir(directory);
    return status;
}
