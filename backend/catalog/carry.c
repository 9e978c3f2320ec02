#include "backend/catalog/carry.h"

/* A stripe goes in several records, so that no second copy of it is ever in memory. */
#define PIECE_BYTES (4 * MIB)

int carry_add(struct carry *carry, uint64_t stripe, struct buffer *memory, uint32_t length,
              uint32_t capacity)
{
    if (array_push(&carry->memory, memory) < 0)
        return -ENOMEM;
    buffer_hold(memory);
    carry->capacity += capacity;

    for (uint32_t at = 0; at < length; at += PIECE_BYTES) {
        struct tail piece = {stripe, at, MIN(length - at, PIECE_BYTES), memory->data + at};
        if (array_push(&carry->tails, piece) < 0)
            return -ENOMEM;
    }
    return 0;
}

void carry_free(struct carry *carry)
{
    for (size_t i = 0; i < carry->memory.count; i++)
        buffer_release(carry->memory.items[i]);
    free(carry->memory.items);
    free(carry->tails.items);
    *carry = (struct carry){0};
}

/*
 * Adds the mirrors for the next journal. If the carried bytes take much of the usual size, it also
 * gets room for their stripes to fill, or it would carry the same bytes again and again.
 */
static int make_room(struct carry *carry, struct journal *journal, const struct carry_terms *terms)
{
    uint32_t column_bytes = roster_column_bytes(journal->row.roster);
    size_t bytes = 0;

    for (size_t i = 0; i < carry->tails.count; i++)
        bytes += journal_bytes_for(journal,
                                   record_bytes(&(struct overlay){0}, &carry->tails.items[i], 1));
    size_t carried = divide_up(bytes, column_bytes);
    size_t extra = 2 * carried > terms->usual ? divide_up(carry->capacity, column_bytes) : 0;
    carry->wanted = MIN(terms->usual + extra, terms->most);
    if (carried + terms->usual / 2 > carry->wanted)
        return -ENOSPC;

    size_t total = MAX(carry->current + carried, carry->wanted);
    int result = mirrors_prepare_shrink(&journal->row, total);

    /*
     * The nodes repeat every `usual` mirrors, also once the row is turned. So whichever mirrors are
     * left in the end, each node has as many slots free as before, and none are stranded.
     */
    for (size_t left = total - carry->current; result == 0 && left; left--)
        result =
            mirrors_grow_like(&journal->row, round_up(left, terms->usual) - left, terms->copies);
    return result;
}

int carry_write(struct carry *carry, struct journal *journal, const struct carry_terms *terms)
{
    struct overlay unchanged = {.page_count = terms->page_count};
    struct node_set nodes = {0};

    carry->current = mirrors_count(&journal->row);
    carry->end = (struct journal_end){.id = random_id(), .first_mirror = carry->current};
    int result = make_room(carry, journal, terms);

    for (size_t i = 0; result == 0 && i < carry->tails.count; i++) {
        struct record record;
        result = record_encode(terms->counters, &unchanged, &carry->tails.items[i], 1, &record);
        if (result == 0)
            result =
                journal_write(journal, &carry->end, record.buffer->data, record.length, &nodes);
        buffer_release(record.buffer);
    }
    return result < 0 ? result : nodes_flush(journal->row.roster, &nodes);
}

void carry_undo(const struct carry *carry, struct journal *journal)
{
    if (carry->current)
        mirrors_shrink(&journal->row, carry->current);
}

void carry_adopt(const struct carry *carry, struct journal *journal)
{
    mirrors_rotate(&journal->row, carry->current);
    mirrors_shrink(&journal->row, carry->wanted);
    for (size_t i = 0; i < carry->wanted; i++)
        mirrors_note_absences(&journal->row, i);
    journal->id = carry->end.id;
    journal->next = carry->end.next;
}
