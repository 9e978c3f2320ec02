#include "backend/node/signature.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "backend/node/batch.h"

/* An end is read in pieces, so that a bad sector hides little of it. */
#define PIECE_BYTES (64 * KIB)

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
    struct byte_range rear;
};

static void request_pieces(struct batch *batch, struct store *store, struct byte_range range,
                           struct buffer *buffer, size_t at)
{
    for (uint64_t done = 0; done < range.length; done += PIECE_BYTES)
        batch_add(batch, store,
                  &(struct io){IO_READ, range.offset + done, MIN(PIECE_BYTES, range.length - done),
                               buffer, buffer->data + at + done, 0});
}

static int read_ends(struct store *store, const struct ends *ends, uint64_t patience)
{
    struct batch *batch = batch_new();

    request_pieces(batch, store, (struct byte_range){0, LABEL_BYTES}, ends->bytes, 0);
    request_pieces(batch, store, ends->rear, ends->bytes, LABEL_BYTES);
    int result = batch_run(batch, patience);
    for (size_t i = 0; result == 0 && i < batch_count(batch); i++) {
        if (batch_result(batch, i) == -EINPROGRESS)
            result = -ETIMEDOUT;
        else if (batch_result(batch, i) < 0)
            memset(batch_io(batch, i)->data, 0, batch_io(batch, i)->length);
    }
    batch_free(batch);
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
    uint64_t rear = MIN(MAX(area->slots_end, store->size - LABEL_BYTES), store->size);
    struct ends ends = {buffer_new(2 * LABEL_BYTES), {rear, store->size - rear}};

    int result = ends.bytes ? read_ends(store, &ends, patience) : -ENOMEM;
    for (size_t i = 0; result == 0 && i < area->own_count; i++)
        memset(ends.bytes->data + area->own[i].offset, 0, area->own[i].length);
    if (result == 0)
        result = probe_ends(&ends, store->size, what);
    buffer_release(ends.bytes);
    return result;
}
