#include "backend/repair/inspect.h"

#include "backend/job/errand.h"
#include "backend/remote/hosts.h"
#include "backend/stripe/fetch.h"
#include "codes/columns.h"
#include "codes/fold.h"

struct inspection {
    struct image *image;
    const struct stripe *stripe;
    unsigned columns;
    struct store *stores[CODE_MAX_COLUMNS]; /* NULL where no host is to be asked */

    struct errand *errand;
    uint64_t jobs[CODE_MAX_COLUMNS]; /* the columns of each */
    unsigned job_count;
    uint64_t hosted; /* of all jobs */

    uint64_t key;
    uint8_t *folds;
    size_t fold_bytes; /* of one column */
};

/* Returns whether there is any. */
static bool find_hosts(struct inspection *inspection)
{
    const struct stripe *stripe = inspection->stripe;
    bool any = false;

    for (unsigned column = 0; column < inspection->columns; column++) {
        struct store *store = roster_store(stripe->roster, stripe->columns[column].place.node);
        if (host_at_work(store)) {
            inspection->stores[column] = store;
            any = true;
        } else {
            store_release(store);
        }
    }
    return any;
}

/* For the host of column `first`, which has no earlier one. */
static void add_job(struct inspection *inspection, unsigned first)
{
    const struct stripe *stripe = inspection->stripe;
    struct job_column columns[CODE_MAX_COLUMNS];
    struct host_job job = {.alpha = stripe->codec->shape->alpha,
                           .symbol_bytes = stripe->symbol_bytes,
                           .width = stripe->symbol_bytes,
                           .parts = 1,
                           .fold_key = inspection->key,
                           .columns = columns};
    uint64_t taken = 0;

    for (unsigned i = first; i < inspection->columns; i++) {
        const struct store *store = inspection->stores[i];
        if (!store || store->served.host != inspection->stores[first]->served.host)
            continue;
        taken |= column_bit(i);
        columns[job.column_count++] = (struct job_column){
            .use = COLUMN_VERIFY,
            .disk = store->served.disk,
            .offset = slot_offset(stripe->roster, stripe->columns[i].place.slot),
            .seed = column_seed(stripe, i),
            .hash = stripe->columns[i].hash,
        };
    }
    if (errand_add(inspection->errand, inspection->stores[first], &job) < 0)
        return;
    inspection->jobs[inspection->job_count++] = taken;
    inspection->hosted |= taken;
}

/* Reads and folds the columns that no job has. As inspect_stripe(). */
static int check_here(struct inspection *inspection)
{
    struct image *image = inspection->image;
    uint64_t columns = columns_below(inspection->columns) & ~inspection->hosted;

    FOR_COLUMNS (column, columns) {
        if (image_want_column(image, column) < 0)
            return -ENOMEM;
        for (uint32_t block = 0; block < image->blocks; block++)
            image->panes[column].states[block] |= BLOCK_QUEUED;
    }
    int result = fetch_queued(image);
    if (result != 0 || image->troubled)
        return MIN(result, 0);

    FOR_COLUMNS (column, columns)
        if (fold_symbols(inspection->key, image->panes[column].bytes->data, image->symbol_bytes,
                         image->codec->shape->alpha,
                         inspection->folds + column * inspection->fold_bytes) < 0)
            return 0;
    return 1;
}

/* A host that takes reads but hangs on jobs would otherwise cost a deadline for every stripe. */
static void set_culprit_aside(const struct inspection *inspection)
{
    unsigned culprit = errand_culprit(inspection->errand);
    enum job_outcome outcome = errand_answer(inspection->errand, culprit)->outcome;
    const struct store *store = inspection->stores[__builtin_ctzll(inspection->jobs[culprit])];

    if (outcome != JOB_BUSY)
        host_set_aside(inspection->stripe->roster, store->served.host,
                       "a job of a scrub has failed: %s", job_outcome_text(outcome));
}

/* Returns whether the hosts found all their columns sound, and then `*read` is what they read. */
static bool collect_folds(struct inspection *inspection, uint64_t *read)
{
    for (unsigned job = 0; job < inspection->job_count; job++) {
        const struct job_answer *answer = errand_answer(inspection->errand, job);
        unsigned index = 0;
        if (answer->bad_columns)
            return false;

        *read += answer->read_bytes;
        FOR_COLUMNS (column, inspection->jobs[job])
            memcpy(inspection->folds + column * inspection->fold_bytes,
                   errand_yield(inspection->errand, job, index++), inspection->fold_bytes);
    }
    return true;
}

static int inspect(struct inspection *inspection, struct scrub_report *report)
{
    uint64_t read = 0;

    for (unsigned column = 0; column < inspection->columns; column++)
        if (inspection->stores[column] && !(inspection->hosted >> column & 1))
            add_job(inspection, column);
    if (!inspection->hosted)
        return 0;
    errand_start(inspection->errand);

    int result = check_here(inspection);
    if (result <= 0)
        return result;
    if (errand_wait(inspection->errand, NULL) < 0) {
        set_culprit_aside(inspection);
        return 0;
    }
    if (!collect_folds(inspection, &read))
        return 0;

    result = folds_agree(inspection->stripe->codec->code, inspection->folds);
    if (result > 0) {
        report->stripes++;
        report->read_bytes += read + inspection->image->costs.read;
        report->hosted_bytes += read;
    }
    return result;
}

int inspect_stripe(struct image *image, struct scrub_report *report)
{
    const struct code_shape *shape = image->codec->shape;
    struct inspection inspection = {.image = image,
                                    .stripe = image->stripe,
                                    .columns = shape->columns,
                                    .fold_bytes = (size_t)shape->alpha * FOLD_BYTES};

    /* A lost column has to be computed, to check its hash. */
    if (stripe_lost_columns(image->stripe) || !find_hosts(&inspection))
        return 0;

    inspection.key = random_id() | 1;
    inspection.errand = errand_new(roster_deadline(image->stripe->roster));
    inspection.folds = calloc(shape->columns, inspection.fold_bytes);
    int result = inspection.errand && inspection.folds ? inspect(&inspection, report) : -ENOMEM;

    errand_free(inspection.errand);
    free(inspection.folds);
    for (unsigned column = 0; column < shape->columns; column++)
        store_release(inspection.stores[column]);
    return result;
}
