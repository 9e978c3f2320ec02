#include "tests/model/album.h"

#include <stdio.h>

#include "fs/snapshot/snapshot.h"

static uint64_t digest_of(struct album *album, uint32_t number, unsigned hand)
{
    struct model found;
    struct error error;

    expect(model_load(&found, album->crew->fs,
                      id_in_snapshot(number, album->crew->hands[hand].worker->top), &error) == 0,
           "snapshot %u: %s", number, error.text);
    uint64_t digest = model_digest(&found);
    model_clear(&found);
    return digest;
}

/* A worker's history may be read only while it rests. */
static void expect_among_states(struct album *album, const struct picture *picture)
{
    crew_rest(album->crew);
    for (unsigned i = 0; i < HANDS; i++) {
        struct worker *worker = album->crew->hands[i].worker;
        struct error error;
        expect(worker_check_snapshot(worker, picture->number, picture->spans[i], &error) == 0,
               "snapshot %u: %s", picture->number, error.text);
    }
    crew_resume(album->crew);
}

void album_take(struct album *album)
{
    struct crew *crew = album->crew;
    struct snapshot snapshot;
    char name[32];

    if (album->count == MOST_PICTURES)
        album_delete(album);
    struct picture *picture = &album->pictures[album->count++];
    snprintf(name, sizeof name, "%ju", (uintmax_t)album->taken++);

    for (unsigned i = 0; i < HANDS; i++)
        picture->spans[i].floor = excess(worker_ceiling(crew->hands[i].worker), 1);
    must(snapshot_create(crew->fs, name, false, &snapshot));
    picture->number = snapshot.number;
    for (unsigned i = 0; i < HANDS; i++)
        picture->spans[i].ceiling = worker_ceiling(crew->hands[i].worker);

    for (unsigned i = 0; i < HANDS; i++)
        picture->digests[i] = digest_of(album, picture->number, i);
    expect_among_states(album, picture);
}

void album_delete(struct album *album)
{
    if (!album->count)
        return;

    unsigned which = roll_below(&album->crew->dice, album->count--);
    struct picture *picture = &album->pictures[which];
    must(snapshot_delete(album->crew->fs, picture->number));
    memmove(picture, picture + 1, (album->count - which) * sizeof *picture);
    album->deleted++;
}

void album_roll_back(struct album *album)
{
    struct crew *crew = album->crew;
    struct stale stale = {0};
    if (!album->count)
        return;

    album->count = 1 + roll_below(&crew->dice, album->count);
    const struct picture *picture = &album->pictures[album->count - 1];
    crew_rest(crew);
    must(snapshot_rollback(crew->fs, picture->number, true, &stale));
    stale_clear(&stale);

    commons_open(&crew->commons, crew->fs);
    for (unsigned i = 0; i < HANDS; i++) {
        struct worker *worker = crew->hands[i].worker;
        worker_let_go(worker);
        worker_resume(worker, crew->fs, picture->spans[i]);
        expect(model_digest(&worker->model) == picture->digests[i], "a rollback went elsewhere");
    }
    crew_resume(crew);
    album->rollbacks++;
}

void album_verify(struct album *album)
{
    snapshot_list all = {0};

    must(snapshots_list(album->crew->fs, &all));
    expect(all.count == album->count, "there are %zu snapshots, not %u", all.count, album->count);
    free(all.items);

    for (const struct picture *picture = album->pictures; picture < album->pictures + album->count;
         picture++) {
        for (unsigned i = 0; i < HANDS; i++)
            expect(digest_of(album, picture->number, i) == picture->digests[i],
                   "snapshot %u has changed in directory %u", picture->number, i);
        album->comparisons++;
    }
}

void album_clear(struct album *album)
{
    while (album->count)
        album_delete(album);
    must(snapshots_wait(album->crew->fs, NULL));
}
