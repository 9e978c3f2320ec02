#include "backend/node/signature.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "backend/job/digest.h"
#include "backend/node/batch.h"
#include "base/wire.h"

/* An end is read in pieces, so that a bad sector hides little of it. */
#define PIECE_BYTES (64 * KIB)

/*
 * A format that spares both headers still writes near an edge. The furthest in are the superblocks
 * of btrfs, at 64 KiB, and of md 0.90, in the last whole 64 KiB.
 */
#define FRONT_RIM_BYTES (68 * KIB)
#define REAR_RIM_BYTES (64 * KIB)

#define BOOT_MARK "\x55\xaa"
#define BOOT_MARK_OFFSET 510

static blkid_probe start_probe(int fd)
{
    blkid_probe probe = blkid_new_probe();

    if (!probe || blkid_probe_set_device(probe, fd, 0, 0) < 0) {
        blkid_free_probe(probe);
        return NULL;
    }
    blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC);
    blkid_probe_enable_partitions(probe, 1);
    blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC);
    return probe;
}

int signature_in_file(int fd, char what[SIGNATURE_MAX_TEXT])
{
    blkid_probe probe = start_probe(fd);
    const char *type;

    *what = '\0';
    if (!probe)
        return -ENOMEM;
    if (blkid_do_probe(probe) == 0) {
        if (blkid_probe_lookup_value(probe, "TYPE", &type, NULL) == 0)
            snprintf(what, SIGNATURE_MAX_TEXT, "data of type %s", type);
        else if (blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL) == 0)
            snprintf(what, SIGNATURE_MAX_TEXT, "a %s partition table",
                     strcmp(type, "PMBR") == 0 ? "gpt" : type);
    }
    blkid_free_probe(probe);
    return 0;
}

int signatures_erase(int fd)
{
    blkid_probe probe = start_probe(fd);
    int result = probe ? 0 : -ENOMEM;

    while (result == 0 && blkid_do_probe(probe) == 0)
        result = blkid_do_wipe(probe, 0) < 0 ? -EIO : 0;
    blkid_free_probe(probe);
    return result;
}

/* The two ends of a store, one after the other. */
struct ends {
    struct buffer *bytes;
    struct byte_range front, rear;
    bool unreadable; /* in part, which is then zeros */
};

static bool is_own(const struct signature_area *area, uint64_t offset)
{
    for (size_t i = 0; i < area->own_count; i++)
        if (offset - area->own[i].offset < area->own[i].length)
            return true;
    return false;
}

/* Of a host that can say where its zeros are, only the rest is asked. `buffer` starts as zeros. */
static void request_pieces(struct batch *batch, struct store *store,
                           const struct signature_area *area, struct byte_range range,
                           struct buffer *buffer, size_t at)
{
    bool *blank = digest_find_blank(store, range);

    for (uint64_t done = 0; done < range.length; done += PIECE_BYTES) {
        uint64_t end = MIN(done + PIECE_BYTES, range.length);
        while (blank && end > done &&
               (blank[end / BLOCK_BYTES - 1] || is_own(area, range.offset + end - BLOCK_BYTES)))
            end -= BLOCK_BYTES;
        if (end > done)
            batch_add(batch, store,
                      &(struct io){IO_READ, range.offset + done, end - done, buffer,
                                   buffer->data + at + done, 0});
    }
    free(blank);
}

/* Blanks what is the node's own. The caller releases `ends->bytes`. */
static int read_ends(struct store *store, const struct signature_area *area, uint64_t front_bytes,
                     uint64_t rear_offset, uint64_t patience, struct ends *ends)
{
    uint64_t rear = MIN(MAX(area->slots_end, rear_offset), store->size);
    *ends = (struct ends){.front = {0, front_bytes}, .rear = {rear, store->size - rear}};
    ends->bytes = buffer_zeroed(front_bytes + ends->rear.length);
    if (!ends->bytes)
        return -ENOMEM;

    struct batch *batch = batch_new();
    request_pieces(batch, store, area, ends->front, ends->bytes, 0);
    request_pieces(batch, store, area, ends->rear, ends->bytes, front_bytes);
    int result = batch_run(batch, patience);
    for (size_t i = 0; result == 0 && i < batch_count(batch); i++) {
        ends->unreadable |= batch_result(batch, i) < 0;
        if (batch_result(batch, i) == -EINPROGRESS)
            result = -ETIMEDOUT;
        else if (batch_result(batch, i) < 0)
            memset(batch_io(batch, i)->data, 0, batch_io(batch, i)->length);
    }
    batch_free(batch);

    for (size_t i = 0; result == 0 && i < area->own_count; i++) {
        struct byte_range own = area->own[i];
        if (own.offset < front_bytes)
            memset(ends->bytes->data + own.offset, 0, MIN(own.length, front_bytes - own.offset));
    }
    return result;
}

/* 1 if the rims hold nothing but zeros and what is the node's own, else 0, or an error. */
static int rims_are_blank(struct store *store, const struct signature_area *area, uint64_t patience)
{
    uint64_t rear = round_down(store->size, REAR_RIM_BYTES) - REAR_RIM_BYTES;
    struct ends rims;

    int result = read_ends(store, area, FRONT_RIM_BYTES, rear, patience, &rims);
    if (result == 0)
        result =
            !rims.unreadable && all_zeros(rims.bytes->data, rims.front.length + rims.rear.length);
    buffer_release(rims.bytes);
    return result;
}

/* libblkid is shown a sparse file of the store's size, which has nothing but the ends. */
static int probe_ends(const struct ends *ends, uint64_t size, char what[SIGNATURE_MAX_TEXT])
{
    const uint8_t *front = ends->bytes->data, *rear = front + LABEL_BYTES;
    int fd = memfd_create("mendfs-ends", MFD_CLOEXEC);
    if (fd < 0)
        return -ENOMEM;

    bool copied =
        ftruncate(fd, size) == 0 && pwrite(fd, front, LABEL_BYTES, 0) == LABEL_BYTES &&
        pwrite(fd, rear, ends->rear.length, ends->rear.offset) == (ssize_t)ends->rear.length;
    int result = copied ? signature_in_file(fd, what) : -ENOMEM;
    close(fd);

    /* libblkid names NTFS and exFAT only after reading tables that may lie anywhere. */
    if (result == 0 && !*what && memcmp(front + BOOT_MARK_OFFSET, BOOT_MARK, 2) == 0)
        snprintf(what, SIGNATURE_MAX_TEXT, "a boot sector");
    return result;
}

int signature_on_node(struct store *store, const struct signature_area *area, uint64_t patience,
                      char what[SIGNATURE_MAX_TEXT])
{
    *what = '\0';
    int result = area->intact ? rims_are_blank(store, area, patience) : 0;
    if (result != 0)
        return MIN(result, 0);

    struct ends ends;
    result = read_ends(store, area, LABEL_BYTES, store->size - LABEL_BYTES, patience, &ends);
    if (result == 0)
        result = probe_ends(&ends, store->size, what);
    buffer_release(ends.bytes);
    return result;
}
