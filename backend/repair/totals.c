#include "backend/repair/totals.h"

#include "backend/node/health.h"

void totals_count_wire(struct repair_totals *totals, uint64_t before)
{
    totals->wire_bytes += nodes_wire_bytes() - before;
    totals->wire_bytes_here += nodes_wire_bytes() - before;
}

static void combine(struct repair_totals *sum, const struct repair_totals *other,
                    void (*apply)(uint64_t *sum, uint64_t other))
{
    apply(&sum->rebuilt_bytes, other->rebuilt_bytes);
    apply(&sum->copied_bytes, other->copied_bytes);
    apply(&sum->disk_read_bytes, other->disk_read_bytes);
    apply(&sum->decode_read_bytes, other->decode_read_bytes);
    apply(&sum->link_bytes, other->link_bytes);
    apply(&sum->cross_rack_bytes, other->cross_rack_bytes);
    apply(&sum->wire_bytes, other->wire_bytes);
    apply(&sum->wire_bytes_here, other->wire_bytes_here);
    apply(&sum->stripes, other->stripes);
    apply(&sum->failed_stripes, other->failed_stripes);
    apply(&sum->filled_bytes, other->filled_bytes);
    for (int method = 0; method < METHOD_COUNT; method++)
        apply(&sum->methods[method], other->methods[method]);
}

static void add(uint64_t *sum, uint64_t more)
{
    *sum += more;
}

static void subtract(uint64_t *sum, uint64_t earlier)
{
    *sum -= earlier;
}

void totals_add(struct repair_totals *sum, const struct repair_totals *more)
{
    combine(sum, more, add);
}

void totals_subtract(struct repair_totals *sum, const struct repair_totals *earlier)
{
    combine(sum, earlier, subtract);
}
