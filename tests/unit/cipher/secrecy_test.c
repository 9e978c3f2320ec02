/*
 * What an encrypted pool sends to its nodes tells nothing: none of it is in the clear, and no nonce
 * is used twice under one key. The linker sends every encryption through this file.
 */
#include <errno.h>
#include <pthread.h>
#include <sys/stat.h>

#include "base/crypto.h"
#include "base/table.h"
#include "tests/model/chores.h"
#include "tests/unit/fs/fixture.h"

#define DISKS 6
#define FILE_BYTES 100000
#define TELLTALE "telltale"

static struct {
    pthread_mutex_t lock;
    struct table used;
    unsigned until_failure; /* the encryption that brings it to 0 fails */
} spy = {.lock = PTHREAD_MUTEX_INITIALIZER};

typedef int encryption(struct aead *aead, const struct aead_message *message, uint8_t *tag);
encryption real_encrypt __asm__("__real_aead_encrypt");
encryption watch_encrypt __asm__("__wrap_aead_encrypt");

/* The tag of an empty message depends on the key and the nonce, and on nothing else. */
int watch_encrypt(struct aead *aead, const struct aead_message *message, uint8_t *tag)
{
    struct aead_message empty = {.in = tag, .out = tag};
    uint8_t name[TAG_BYTES];

    memcpy(empty.nonce, message->nonce, NONCE_BYTES);
    must(real_encrypt(aead, &empty, name));

    pthread_mutex_lock(&spy.lock);
    expect(!table_find(&spy.used, load64(name) | 1), "a nonce is used twice under one key");
    expect(table_insert(&spy.used, load64(name) | 1), "out of memory");
    bool fails = spy.until_failure && --spy.until_failure == 0;
    pthread_mutex_unlock(&spy.lock);
    return fails ? -ENOMEM : real_encrypt(aead, message, tag);
}

/* Returns what was left of the last countdown. */
static unsigned fail_after(unsigned count)
{
    pthread_mutex_lock(&spy.lock);
    unsigned left = spy.until_failure;
    spy.until_failure = count;
    pthread_mutex_unlock(&spy.lock);
    return left;
}

static size_t count_nonces(void)
{
    pthread_mutex_lock(&spy.lock);
    size_t count = spy.used.count;
    pthread_mutex_unlock(&spy.lock);
    return count;
}

static struct rack *create(void)
{
    rig_use(RIG_ENCRYPTED);
    return rig_create("rs:4+2", DISKS, SMALL_DISK);
}

static struct rack *crash(struct fs *fs, struct rack *rack)
{
    struct rack *after = rack_copy(rack);

    fs_abandon(fs);
    rack_free(rack);
    return after;
}

/* Writes a record, a stripe, pages and roots. Returns the stripe's id. */
static int64_t work_on_copy(struct rack *original)
{
    struct rack *rack = rack_copy(original);
    struct fs *fs = open_defaults(rack);
    size_t before = count_nonces();

    uint64_t id = make_file(fs, ROOT_INODE, "later", FILE_BYTES);
    must(fs_sync(fs, false));
    must(pool_checkpoint(fs_pool(fs)));
    expect_file(fs, id, FILE_BYTES);
    expect(count_nonces() - before > 2 * FILE_BYTES / BLOCK_BYTES, "too little was encrypted");
    int64_t stripe = ask_catalog(fs, "SELECT max(id) FROM stripe");
    must(fs_close(fs));
    rack_free(rack);
    return stripe;
}

static void two_copies_of_a_pool_share_no_nonce(uint64_t seed)
{
    struct rack *rack = create();

    (void)seed;
    int64_t first = work_on_copy(rack), second = work_on_copy(rack);
    expect(first == second, "the copies were to write the same stripe");
    rack_free(rack);
}

/* Each copy seals the stripe that the journal holds. */
static void an_open_stripe_that_is_recovered_twice_gets_two_keys(uint64_t seed)
{
    struct rack *rack = create();
    struct fs *fs = open_defaults(rack);

    (void)seed;
    make_file(fs, ROOT_INODE, "open", FILE_BYTES);
    must(fs_sync(fs, false));
    rack = crash(fs, rack);
    work_on_copy(rack);
    work_on_copy(rack);
    rack_free(rack);
}

static int drop_roots(void *dropping, unsigned bay, const struct store_request *request)
{
    (void)bay;
    bool is_root = request->kind == IO_WRITE && memcmp(request->data, "MENDROOT", 8) == 0;
    return is_root && *(atomic_bool *)dropping ? REQUEST_IGNORED : 0;
}

/* The stripe and the pages reach the disks, but the root that would commit them does not. */
static void work_that_a_crash_undid_is_done_again_with_other_nonces(uint64_t seed)
{
    struct rack *rack = create();
    atomic_bool dropping = false;

    (void)seed;
    rack_observe(rack, drop_roots, &dropping);
    struct fs *fs = open_defaults(rack);
    dropping = true;
    must(pool_checkpoint(fs_pool(fs)));
    make_file(fs, ROOT_INODE, "later", FILE_BYTES);
    must(pool_checkpoint(fs_pool(fs)));
    int64_t stripe = ask_catalog(fs, "SELECT max(id) FROM stripe");
    rack = crash(fs, rack);

    expect(work_on_copy(rack) == stripe, "the stripe's id was to be given out again");
    rack_free(rack);
}

/* Each encryption of a commit fails in turn: in a record, and in a stripe, a page or a root. */
static void whatever_is_tried_again_gets_other_nonces(uint64_t seed)
{
    struct rack *closed = create();
    unsigned failing = 0;

    (void)seed;
    for (bool failed = true; failed;) {
        struct rack *rack = rack_copy(closed);
        struct fs *fs = open_defaults(rack);

        note_progress("encryption %u fails", ++failing);
        uint64_t id = make_file(fs, ROOT_INODE, "file", 3 * BLOCK_BYTES);
        fail_after(failing);
        fs_sync(fs, false);
        pool_checkpoint(fs_pool(fs));
        failed = fail_after(0) == 0;
        must(pool_checkpoint(fs_pool(fs)));

        rack = crash(fs, rack);
        fs = open_defaults(rack);
        expect_file(fs, id, 3 * BLOCK_BYTES);
        must(fs_close(fs));
        rack_free(rack);
    }
    expect(failing > 10, "a commit encrypts only %u times", failing);
    rack_free(closed);
}

static int count_telltales(void *count, unsigned bay, const struct store_request *request)
{
    (void)bay;
    if (request->kind == IO_WRITE && request->data &&
        memmem(request->data, request->length, TELLTALE, strlen(TELLTALE)))
        ++*(atomic_uint *)count;
    return 0;
}

static void append_telltales(struct fs *fs, uint64_t id, uint64_t *size)
{
    char bytes[64 * KIB];

    for (size_t at = 0; at < sizeof bytes; at++)
        bytes[at] = TELLTALE[at % strlen(TELLTALE)];
    must(fs_write(fs, id, *size, sizeof bytes, (uint8_t *)bytes, 0));
    must(fs_sync(fs, false));
    *size += sizeof bytes;
}

/* Through records, carried and sealed stripes, pages, a recovery, a rebuild and a conversion. */
static unsigned writes_with_telltales(unsigned variant)
{
    atomic_uint count = 0;
    struct inode link;
    uint64_t size = 0;

    rig_use(variant);
    struct rack *rack = rig_create("rs:4+2", DISKS, 4 * SMALL_DISK);
    rack_observe(rack, count_telltales, &count);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_file(fs, ROOT_INODE, TELLTALE, 0);
    must(fs_setxattr(fs, id, "user." TELLTALE, (const uint8_t *)TELLTALE, strlen(TELLTALE), 0));
    must(fs_make(fs, ROOT_INODE, "link",
                 &(struct creation){.mode = S_IFLNK | 0777, .target = TELLTALE}, &link));
    while (size < 5 * MIB)
        append_telltales(fs, id, &size);
    expect(pages_counters(pool_pages(fs_pool(fs)))->values[COUNTER_JOURNAL_MIRRORS],
           "nothing was carried");

    rack = crash(fs, rack);
    rack_observe(rack, count_telltales, &count);
    disk_set(rack, 0, DISK_ABSENT);
    fs = open_defaults(rack);
    chore_replace(fs, rack, 0, chore_insert_disk(rack, 1));
    chore_repair(fs);
    chore_convert(fs, "xcode:3+2");
    must(fs_close(fs));
    rack_free(rack);
    return count;
}

static void nothing_is_ever_written_in_the_clear(uint64_t seed)
{
    (void)seed;
    expect(writes_with_telltales(0) > 0, "a plain pool hides them too");
    expect(writes_with_telltales(RIG_ENCRYPTED) == 0, "a telltale was written");
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(two_copies_of_a_pool_share_no_nonce),
        TEST(an_open_stripe_that_is_recovered_twice_gets_two_keys),
        TEST(work_that_a_crash_undid_is_done_again_with_other_nonces),
        TEST(whatever_is_tried_again_gets_other_nonces),
        TEST(nothing_is_ever_written_in_the_clear),
    };
    int status = run_tests(argc, argv, TESTS, LENGTH(TESTS));

    table_clear(&spy.used);
    return status;
}
