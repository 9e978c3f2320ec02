/*
 * A check first *surveys* the pool, read-only. Only if that finds something, and may correct it, is
 * the pool opened for writing; a second survey then says what is left. Corrections to the catalog
 * are made before its first commit, so they happen all together or not at all.
 */
#include "fs/check/check.h"

#include "backend/pool/lineup.h"
#include "backend/pool/redundancy.h"
#include "fs/check/damaged.h"
#include "fs/check/rules.h"
#include "fs/control/json.h"
#include "fs/control/status.h"
#include "fs/data/cleaner.h"
#include "fs/snapshot/snapshot.h"

struct check {
    const char *const *paths;
    size_t count;
    const struct check_options *options;
    struct check_report *report;
    struct findings *findings; /* of the current pass */
    bool reached_catalog;
};

static int is_interrupted(void *context)
{
    const struct check *check = context;
    return !progress_update(check->options->progress, 0, 0);
}

static int inspect(void *context, struct catalog *catalog)
{
    struct check *check = context;

    check->reached_catalog = true;
    if (check->options->quick)
        return 0;

    catalog_heed(catalog, is_interrupted, check);
    int result = rules_enforce(catalog, check->findings);
    catalog_heed(catalog, NULL, NULL);
    return result;
}

static int open_pool(struct check *check, bool writable, struct findings *findings, struct fs **out,
                     struct error *error)
{
    struct fs_options options = {.pool = check->options->pool, .repair.delay = NEVER / 2};

    options.pool.read_only = options.pool.salvage = !writable;
    options.pool.inspect = inspect;
    options.pool.inspect_context = check;
    if (check->reached_catalog)
        options.pool.listener.hear = NULL; /* it has heard of the nodes once */
    check->findings = findings;
    return fs_open(check->paths, check->count, &options, out, error);
}

static void survey_nodes(struct check *check, struct pool *pool)
{
    struct roster *roster = pool_roster(pool);

    json_array_clear(check->report->missing_nodes);
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        if (member.role == ROLE_VACANT || member.role == ROLE_LEAVING || node_is_online(roster, i))
            continue;
        findings_add(check->findings, MISSING_NODE, 1, member.id);
        json_array_append_new(check->report->missing_nodes,
                              json_pack("{si so sb}", "id", member.id, "path",
                                        json_bytes(member.path), "unlisted",
                                        node_is_unlisted(roster, i)));
    }
    findings_add(check->findings, LOST_COMMITS, pool_lost_commits(pool), 0);
    if (!check->findings->of[MISSING_NODE].count && !check->options->quick)
        findings_add(check->findings, SHORT_REDUNDANCY, !pool_redundancy(pool, NEVER).complete, 0);
}

static int note_lost(struct catalog *catalog, int64_t stripe, uint32_t start, uint32_t end)
{
    if (start >= end)
        return 0;
    return catalog_run(catalog, "INSERT OR REPLACE INTO damage VALUES (?1, ?2, ?3)",
                       ARGS(stripe, start, end - start));
}

/* All the bytes that it does not have: those between its frames, and those past its end. */
static int note_gaps(struct catalog *catalog, const struct stripe *stripe)
{
    uint32_t reach = 0;
    int result = 0;

    for (unsigned i = 0; result >= 0 && stripe->frames && i < stripe->frames->count; i++) {
        result = note_lost(catalog, stripe->id, reach, stripe->frames->of[i].position);
        reach = frame_end(&stripe->frames->of[i]);
    }
    return result < 0 ? result : note_lost(catalog, stripe->id, stripe->length, UINT32_MAX);
}

/* Files whose bytes cannot be found are damaged. The pool is read-only, so this is not kept. */
static int survey_stripes(struct check *check, struct stripes *stripes)
{
    struct catalog *catalog = stripes_catalog(stripes);
    bool has_strays = check->findings->of[EXTENT_OUTSIDE_STRIPE].count;
    int64_t id = 0;

    int result = catalog_begin(catalog);
    if (result == 0 && has_strays)
        result = catalog_run(catalog,
                             "INSERT OR REPLACE INTO damage SELECT stripe, position, extent.length"
                             " FROM extent LEFT JOIN stripe ON id = extent.stripe WHERE id IS NULL",
                             NO_ARGS);
    while (result >= 0 &&
           (result = catalog_next(catalog, "SELECT id FROM stripe WHERE id > ?1 ORDER BY id",
                                  ARGS(id), &id)) == 0) {
        struct stripe *stripe;
        if ((result = stripes_get(stripes, id, &stripe)) == 0) {
            result = has_strays ? note_gaps(catalog, stripe) : 0;
            stripe_release(stripe);
        } else if (result == -EUCLEAN) {
            findings_add(check->findings, BAD_STRIPE, 1, id);
            result = note_lost(catalog, id, 0, UINT32_MAX);
        }
    }
    return catalog_end(catalog, result == -ENOENT ? 0 : result);
}

static int survey_blocks(struct check *check, struct pool *pool, bool data)
{
    const struct check_options *options = check->options;
    struct scrub_report scrub = {0};
    int result;

    if (options->quick) {
        result = pool_mend_labels(pool);
        scrub.bad_labels = MAX(result, 0);
    } else if ((result = scrub_metadata(pool, &scrub)) == 0) {
        result =
            data ? scrub_data(pool, &(struct scrub_options){.progress = options->progress}, &scrub)
                 : scrub_suspects(pool, NULL, &scrub);
    }

    /* A copy that an earlier read found bad is stale by now, and so was passed over. */
    if (!options->quick && pages_take_alarm(pool_pages(pool)))
        scrub.bad_pages = MAX(scrub.bad_pages, 1);
    check->report->read_bytes += scrub.read_bytes;
    findings_add(check->findings, BAD_LABEL, scrub.bad_labels, 0);
    findings_add(check->findings, BAD_PAGE, scrub.bad_pages, 0);
    findings_add(check->findings, LOST_PAGE, scrub.lost_pages, 0);
    findings_add(check->findings, BAD_BLOCK, scrub.bad_blocks, 0);
    findings_add(check->findings, BAD_PARITY, scrub.bad_parity, 0);
    findings_add(check->findings, WEAK_CODE, scrub.weak_code != NULL, 0);
    return MIN(result, 0);
}

/* The rules hold only once a rollback has ended. The pool is read-only, so this is not kept. */
static int survey_rollback(struct check *check, struct fs *fs)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));

    if (check->options->quick || !rollback_is_under_way(catalog))
        return 0;
    return rollback_finish(fs) ?: inspect(check, catalog);
}

static int survey_open(struct check *check, struct pool *pool, bool data)
{
    json_t *damaged = check->report->damaged_files;

    check->report->inodes = catalog_peek(pool_catalog(pool), COUNTER_INODES);
    struct faults before = faults_count(pool_roster(pool));
    int result = survey_blocks(check, pool, data);
    if (!check->report->faulty_nodes)
        check->report->faulty_nodes = status_of_faults(pool_roster(pool), &before);
    survey_nodes(check, pool);
    if (result < 0 || check->options->quick)
        return result;

    json_array_clear(damaged);
    result = survey_stripes(check, pool_stripes(pool));
    if (result == 0)
        result = damaged_files_list(pool_catalog(pool), NEVER, damaged);
    findings_add(check->findings, DAMAGED_FILE, json_array_size(damaged), 0);
    return result;
}

/* A read-only mount shares its nodes with a survey, but would keep out the corrections. */
static int check_unmounted(const struct check_options *options, struct pool *pool,
                           struct error *error)
{
    if (!options->correct || !options->pool.check_busy)
        return 0;
    return options->pool.check_busy(roster_pool_label(pool_roster(pool))->pool, error);
}

static int survey(struct check *check, bool data, struct findings *findings, struct error *error)
{
    struct fs *fs;
    int result = open_pool(check, false, findings, &fs, error);

    if (result == 0) {
        result = check_unmounted(check->options, fs_pool(fs), error);
        if (result == 0 &&
            (result = survey_rollback(check, fs) ?: survey_open(check, fs_pool(fs), data)) < 0)
            fail(error, result, "the check could not be finished: %s", strerror(-result));
        fs_abandon(fs);
    }
    if (!check->reached_catalog || (result != -EIO && result != -EUCLEAN && result != -ENXIO))
        return result;

    enum finding_kind kind = result == -EUCLEAN ? BAD_CATALOG : LOST_PAGE;
    findings_add(findings, kind, !findings->of[kind].count, 0);
    check->report->obstacle = *error;
    return 0;
}

static int heal(struct check *check, struct fs *fs)
{
    const struct check_options *options = check->options;
    const struct finding *found = check->report->found.of;
    struct scrub_options scrub = {.progress = options->progress};
    struct scrub_report report = {0};
    if (options->quick)
        return 0; /* opening it has mended the labels */

    int result = scrub_metadata(fs_pool(fs), &report);
    if (result == 0)
        result = repairer_finish(fs_repairer(fs), false, options->progress);
    if (result == 0 && options->data && (found[BAD_BLOCK].count || found[BAD_PARITY].count))
        result = scrub_data(fs_pool(fs), &scrub, &report);

    /* If there is no room for that, the second survey says what is left. */
    if (result == 0)
        cleaner_rescue(fs_cleaner(fs));
    return result;
}

/* Fails only if it was interrupted. Any other trouble is the report's obstacle. */
static int correct(struct check *check)
{
    struct error *obstacle = &check->report->obstacle;
    struct fs *fs;

    int opened = open_pool(check, true, &(struct findings){0}, &fs, obstacle);
    if (opened == -EINTR)
        *obstacle = (struct error){0};
    if (opened < 0)
        return opened == -EINTR ? opened : 0;
    int result = heal(check, fs), closed = fs_close(fs);
    if (result == -EINTR)
        return result;
    if (result < 0 || closed < 0)
        fail(obstacle, 0, "not everything could be corrected: %s", strerror(-MIN(result, closed)));
    return 0;
}

int check_pool(const char *const *paths, size_t count, const struct check_options *options,
               struct check_report *report, struct error *error)
{
    struct check check = {.paths = paths, .count = count, .options = options, .report = report};

    *report = (struct check_report){.missing_nodes = json_array(), .damaged_files = json_array()};
    if (!report->missing_nodes || !report->damaged_files)
        return fail(error, -ENOMEM, "out of memory");

    int result = survey(&check, options->data, &report->found, error);
    report->left = report->found;
    if (result < 0 || !options->correct || *report->obstacle.text ||
        !findings_invite_correction(&report->found))
        return result;

    if ((result = correct(&check)) < 0)
        return result;
    const struct finding *found = report->found.of;
    bool data = options->data && (found[BAD_BLOCK].count || found[BAD_PARITY].count);
    report->left = (struct findings){0};
    return survey(&check, data, &report->left, error);
}

void check_report_clear(struct check_report *report)
{
    json_decref(report->missing_nodes);
    json_decref(report->faulty_nodes);
    json_decref(report->damaged_files);
}
