/* What snapshot_diff() reports, and what that costs. */
#include <fcntl.h>
#include <stdio.h>

#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

struct line {
    char text[400];
};

typedef ARRAY(struct line) line_list;

static void add_line(line_list *lines, enum difference_kind kind, const char *path, const char *old)
{
    struct line line;

    snprintf(line.text, sizeof line.text, "%c%s%s%s;", "+-MR"[kind], old ?: "", old ? ">" : "",
             path);
    list_push(lines, line);
}

static int collect(void *lines, const struct difference *difference)
{
    add_line(lines, difference->kind, difference->path, difference->old_path);
    return 0;
}

static int compare_lines(const void *a, const void *b)
{
    return strcmp(a, b);
}

/* Sorted, and run together. Frees the lines. */
static char *text_of(line_list *lines)
{
    char *text = zeroed(lines->count + 1, sizeof(struct line)), *end = text;

    if (lines->count)
        qsort(lines->items, lines->count, sizeof *lines->items, compare_lines);
    for (size_t i = 0; i < lines->count; i++)
        end = stpcpy(end, lines->items[i].text);
    free(lines->items);
    return text;
}

static void expect_diff(struct fs *fs, uint32_t from, uint32_t to, const char *right)
{
    line_list lines = {0};

    must(snapshot_diff(fs, from, to, NULL, collect, &lines));
    char *found = text_of(&lines);
    expect(strcmp(found, right) == 0, "from %u to %u:\n%s\nand not\n%s", from, to, found, right);
    free(found);
}

static const struct likeness *with_id(const portrait *picture, uint64_t id)
{
    for (size_t i = 0; i < picture->count; i++)
        if (picture->items[i].inode.id == id)
            return &picture->items[i];
    return NULL;
}

/* What has the same name in the other tree, in the same directory wherever that is there. */
static const struct likeness *namesake(const portrait *own, const struct likeness *file,
                                       const portrait *other)
{
    const char *name = strrchr(file->path, '/');
    char path[400];

    snprintf(path, sizeof path, "%.*s", (int)MAX(name - file->path, 1), file->path);
    const struct likeness *directory = with_id(other, portrait_find(own, path)->inode.id);
    if (!directory)
        return NULL;
    snprintf(path, sizeof path, "%s%s", directory->path[1] ? directory->path : "", name);
    return portrait_find(other, path);
}

static bool keeps_one_name(const portrait *before, const portrait *after, uint64_t id)
{
    const struct likeness *a = with_id(before, id), *b = with_id(after, id);
    return a && b && (S_ISDIR(a->inode.mode) || (a->inode.links == 1 && b->inode.links == 1));
}

static bool is_replaced(const portrait *before, const portrait *after, const struct likeness *a,
                        const struct likeness *b)
{
    return a && b && !with_id(before, b->inode.id) && !S_ISDIR(a->inode.mode) &&
           (a->inode.mode & S_IFMT) == (b->inode.mode & S_IFMT) &&
           !keeps_one_name(before, after, a->inode.id);
}

static bool has_changed(const struct likeness *a, const struct likeness *b)
{
    bool retimed = memcmp(&a->inode.mtime, &b->inode.mtime, sizeof a->inode.mtime) != 0;
    return a->inode.uid != b->inode.uid || a->xattrs != b->xattrs ||
           (retimed && !S_ISDIR(a->inode.mode));
}

/* The slow way. */
static char *compare(const portrait *before, const portrait *after)
{
    line_list lines = {0};

    for (const struct likeness *a = before->items; a < before->items + before->count; a++) {
        const struct likeness *b = namesake(before, a, after);
        if ((!b || b->inode.id != a->inode.id) && !is_replaced(before, after, a, b) &&
            !keeps_one_name(before, after, a->inode.id))
            add_line(&lines, PATH_REMOVED, a->path, NULL);
    }
    for (const struct likeness *b = after->items; b < after->items + after->count; b++) {
        const struct likeness *a = namesake(after, b, before), *old = with_id(before, b->inode.id);
        bool replaced = is_replaced(before, after, a, b);
        if (replaced || (old && has_changed(old, b)))
            add_line(&lines, PATH_CHANGED, b->path, NULL);
        if (replaced || (a && a->inode.id == b->inode.id))
            continue;
        if (old && keeps_one_name(before, after, b->inode.id))
            add_line(&lines, PATH_RENAMED, b->path, old->path);
        else
            add_line(&lines, PATH_ADDED, b->path, NULL);
    }
    return text_of(&lines);
}

static void it_agrees_with_a_walk_of_both_trees(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, 4 * SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct dice dice = {seed};
    uint32_t numbers[4] = {0};
    portrait pictures[4] = {0};

    must(rig_starve_catalog(fs));
    for (uint64_t round = 0; round < effort(25, 100, 3000); round++) {
        size_t newest = roll_below(&dice, LENGTH(numbers));
        if (numbers[newest])
            must(snapshot_delete(fs, numbers[newest]));
        portrait_free(&pictures[newest]);
        scribble(fs, ROOT_INODE, &dice, roll_below(&dice, 30));
        if (one_in(&dice, 5))
            must(pool_checkpoint(fs_pool(fs)));
        pictures[newest] = portrait_of(fs, PRESENT);
        numbers[newest] = PRESENT;

        for (int pass = 0; pass < 2; pass++) {
            for (size_t i = 0; i < LENGTH(numbers); i++) {
                size_t to = pass ? roll_below(&dice, LENGTH(numbers)) : newest;
                if (!numbers[i] || numbers[i] >= numbers[to])
                    continue;
                char *right = compare(&pictures[i], &pictures[to]);
                expect_diff(fs, numbers[i], numbers[to], right);
                free(right);
            }
            if (pass == 0)
                numbers[newest] = take_snapshot(fs);
        }
    }
    for (size_t i = 0; i < LENGTH(pictures); i++)
        portrait_free(&pictures[i]);
    fs_abandon(fs);
    rack_free(rack);
}

static void each_kind_of_change_has_its_line(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t d = make_directory(fs, ROOT_INODE, "d"), gone = make_directory(fs, ROOT_INODE, "gone");
    uint64_t sly = make_file(fs, d, "sly", 100), linked = make_file(fs, d, "one", 100);
    struct inode inode;

    make_file(fs, d, "same", 100);
    make_file(fs, d, "saved", 100);
    make_file(fs, gone, "with", 100);
    must(fs_link(fs, linked, ROOT_INODE, "two", &inode));
    run_sql(fs,
            "UPDATE inode SET parent = 0 WHERE mode & 0x8000"); /* as the first release has it */
    uint32_t from = take_snapshot(fs);

    must(fs_getattr(fs, sly, &inode));
    must(fs_write(fs, sly, 0, sizeof seed, &seed, 0));
    must(fs_setattr(fs, sly, SET_MTIME, &inode));
    must(fs_write(fs, linked, 0, sizeof seed, &seed, 0));
    make_file(fs, d, "draft", 100);
    must(fs_rename(fs, d, "draft", d, "saved", 0));
    must(fs_rename(fs, ROOT_INODE, "d", ROOT_INODE, "e", 0));
    must(fs_unlink(fs, gone, "with", false));
    must(fs_unlink(fs, ROOT_INODE, "gone", true));
    make_file(fs, make_directory(fs, ROOT_INODE, "new"), "file", 1);
    must(fs_setattr(fs, ROOT_INODE, SET_MODE, &(struct inode){.mode = 0700}));

    const char *right =
        "+/new/file;+/new;-/gone/with;-/gone;M/;M/e/one;M/e/saved;M/e/sly;M/two;R/d>/e;";
    expect_diff(fs, from, PRESENT, right);
    uint32_t to = take_snapshot(fs);
    must(fs_unlink(fs, d, "sly", false));
    expect_diff(fs, from, to, right);
    expect_diff(fs, from, from, "");
    expect(snapshot_diff(fs, to, from, NULL, collect, NULL) == -EINVAL, "it runs backwards");
    expect(snapshot_diff(fs, to + 1, PRESENT, NULL, collect, NULL) == -ENOENT, "it needs none");
    fs_abandon(fs);
    rack_free(rack);
}

static int count_reads(void *context, unsigned bay, const struct store_request *request)
{
    (void)bay;
    if (request->kind == IO_READ)
        *(atomic_uint_least64_t *)context += request->length;
    return 0;
}

/* From cold, in one directory of very many names. */
static void it_reads_what_changed_and_not_what_exists(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, 16 * SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    atomic_uint_least64_t bytes = 0;

    run_sql(fs, COUNT_UP(50000) "INSERT INTO inode SELECT i + 1, 0, 0x8000, 0, 0, 1, 0, 1, 0, 0, 1,"
                                " 0, 0, 0, 0, 0, 0, 0 FROM n;" COUNT_UP(
                                    50000) "INSERT INTO entry SELECT 1, i + 2, i + 1,"
                                           " CAST(printf('%0200d', i) AS BLOB) FROM n");
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    must(CATALOG_CHANGE(catalog, (catalog_count(catalog, COUNTER_NEXT_INODE, 50000),
                                  catalog_count(catalog, COUNTER_NEXT_COOKIE, 50000), 0)));
    uint32_t from = take_snapshot(fs);
    must(fs_write(fs, 40001, 0, sizeof seed, &seed, 0));
    uint64_t size = (uint64_t)catalog_used_pages(catalog) * BLOCK_BYTES;
    must(fs_close(fs));

    rack_observe(rack, count_reads, &bytes);
    fs = open_defaults(rack);
    bytes = 0;
    char right[256];
    snprintf(right, sizeof right, "M/%0200d;", 40000);
    expect_diff(fs, from, PRESENT, right);
    expect(bytes < size / 4, "it reads %ju of %ju bytes", (uintmax_t)bytes, (uintmax_t)size);
    fs_abandon(fs);
    rack_free(rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(it_agrees_with_a_walk_of_both_trees),
        TEST(each_kind_of_change_has_its_line),
        TEST(it_reads_what_changed_and_not_what_exists),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
