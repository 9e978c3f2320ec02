/*
 * The tradeoff between storage and repair traffic, as SVG: a panel for each bound, on the same
 * axes. Both axes count in units of the data divided by K, which is what a node of an MDS code
 * holds.
 */
#include <string.h>

#include "base/util.h"
#include "tools/codes_compare.h"

/* In pixels. */
enum {
    WIDTH = 820,
    HEADER = 70,
    PANEL = 400,
    LEFT = 70,
    RIGHT = WIDTH - 30,
    ABOVE = 40, /* the margins of a panel */
    BELOW = 55,
    LINE = 15,
    LETTER = 7, /* a generous mean width */
    CURVE_POINTS = 40,
};

enum subject {
    ONE_LOST,
    TWO_LOST,
    ACROSS_RACKS
};

static const struct {
    const char *title, *bound, *colour;
} subjects[] = {
    {"One node lost", "cut-set bound", "#1f66b3"},
    {"Two nodes lost, repaired together", "cooperative bound", "#c2510a"},
    {"One node lost, counting only what leaves a rack", "rack-aware bound", "#1d7f45"},
};

struct box {
    double x, y, width, height;
};

/* Codes that land on the same spot share a point. */
struct point {
    double x, y;
    char label[COMPARISON_MAX_CODES * (CODE_MAX_NAME + 2)];
};

struct panel {
    const struct comparison *comparison;
    FILE *file;
    enum subject subject;
    double top, bottom;
    double min_storage, max_storage, max_traffic;

    struct box taken[2 * COMPARISON_MAX_CODES + 2 * CURVE_POINTS + 2]; /* labels keep off these */
    unsigned taken_count;
};

static double x_of(const struct panel *panel, double storage)
{
    return LEFT + (RIGHT - LEFT) * (storage - panel->min_storage) /
                      (panel->max_storage - panel->min_storage);
}

static double y_of(const struct panel *panel, double traffic)
{
    return panel->bottom - (panel->bottom - panel->top) * traffic / panel->max_traffic;
}

static double storage_of(const struct comparison *comparison, const struct compared_code *code)
{
    return (double)code->shape.alpha * (comparison->columns - comparison->tolerates) /
           code->shape.data;
}

static double traffic_of(const struct comparison *comparison, const struct compared_code *code,
                         enum subject subject)
{
    double columns = subject == ACROSS_RACKS ? code->cross_rack : code->link[subject];
    return columns * storage_of(comparison, code);
}

/* With every survivor helping, which is the most favourable case. */
static struct bound bound_of(const struct comparison *comparison, enum subject subject)
{
    unsigned n = comparison->columns, k = n - comparison->tolerates, racks = comparison->racks;
    if (subject == ACROSS_RACKS)
        return (struct bound){k, k, racks - 1, 1, .full_racks = k * racks / n, .per_rack = 1};
    unsigned together = subject == TWO_LOST ? 2 : 1;
    return (struct bound){.data = k, .k = k, .d = n - together, .together = together};
}

/* 1, 2 or 5 times a power of ten, so that `range` has at most eight steps. */
static double tick_step(double range)
{
    double step = 0.01;
    for (unsigned i = 0; range / step > 8; i++)
        step *= i % 3 == 1 ? 2.5 : 2;
    return step;
}

static void draw_line(FILE *file, double x1, double y1, double x2, double y2, const char *colour)
{
    fprintf(file, "<path d='M%.1f %.1fL%.1f %.1f' stroke='%s'/>\n", x1, y1, x2, y2, colour);
}

static void draw_axes(const struct panel *panel)
{
    FILE *file = panel->file;
    double step = tick_step(panel->max_storage - panel->min_storage);
    for (unsigned i = 0; 1 + i * step <= panel->max_storage; i++) {
        double x = x_of(panel, 1 + i * step);
        draw_line(file, x, panel->top, x, panel->bottom, "#e8e8e8");
        fprintf(file, "<text x='%.1f' y='%.1f' text-anchor='middle'>%g</text>\n", x,
                panel->bottom + 17, 1 + i * step);
    }
    step = tick_step(panel->max_traffic);
    for (unsigned i = 0; i * step <= panel->max_traffic; i++) {
        double y = y_of(panel, i * step);
        draw_line(file, LEFT, y, RIGHT, y, i ? "#e8e8e8" : "#555");
        fprintf(file, "<text x='%d' y='%.1f' text-anchor='end'>%g</text>\n", LEFT - 8, y + 4,
                i * step);
    }
    draw_line(file, LEFT, panel->top, LEFT, panel->bottom, "#555");

    fprintf(file, "<text x='%d' y='%.1f' font-size='14' font-weight='bold'>%s</text>\n", LEFT,
            panel->top - 12, subjects[panel->subject].title);
    fprintf(file, "<text x='%d' y='%.1f' text-anchor='middle'>stored on each node</text>\n",
            (LEFT + RIGHT) / 2, panel->bottom + 36);
    fprintf(file,
            "<text transform='translate(28 %.1f) rotate(-90)' text-anchor='middle'>"
            "sent for each node rebuilt</text>\n",
            (panel->top + panel->bottom) / 2);
}

static void reserve(struct panel *panel, struct box box)
{
    if (panel->taken_count < LENGTH(panel->taken))
        panel->taken[panel->taken_count++] = box;
}

/* The curve bends between its two ends, and is flat from the second on. */
static void draw_bound(struct panel *panel)
{
    struct bound bound = bound_of(panel->comparison, panel->subject);
    const char *colour = subjects[panel->subject].colour;
    double bend = bound_minimum_traffic(&bound).storage - 1, y = 0;

    fprintf(panel->file, "<polyline fill='none' stroke='%s' stroke-width='2' points='", colour);
    for (unsigned i = 0; i <= CURVE_POINTS; i++) {
        double share = (double)i / CURVE_POINTS, storage = 1 + bend * share * share;
        double x = x_of(panel, storage);
        y = y_of(panel, bound_traffic(&bound, storage));
        fprintf(panel->file, "%.1f,%.1f ", x, y);
        reserve(panel, (struct box){x - 2, y - 2, 4, 4});
    }
    fprintf(panel->file, "%d,%.1f'/>\n", RIGHT, y);
    double corner = x_of(panel, 1 + bend);
    reserve(panel, (struct box){corner, y - 2, RIGHT - corner, 4});

    fprintf(panel->file, "<text x='%d' y='%.1f' text-anchor='end' fill='%s'>&#8212; %s</text>\n",
            RIGHT, panel->top - 12, colour, subjects[panel->subject].bound);
}

static bool is_free(const struct panel *panel, struct box box)
{
    for (const struct box *other = panel->taken; other < panel->taken + panel->taken_count; other++)
        if (box.x < other->x + other->width && other->x < box.x + box.width &&
            box.y < other->y + other->height && other->y < box.y + box.height)
            return false;
    return box.x >= LEFT && box.x + box.width <= WIDTH && box.y >= panel->top &&
           box.y + box.height <= panel->bottom;
}

/* The nearest free place: beside the point if possible, and otherwise ever further up or down. */
static struct box place_label(const struct panel *panel, const struct point *point)
{
    double width = (double)strlen(point->label) * LETTER;
    struct box beside = {point->x + 14, point->y - LINE / 2.0, width, LINE};
    for (int shift = 0; shift < PANEL; shift += 3) {
        for (unsigned way = 0; way < 4; way++) {
            struct box box = beside;
            box.y += way % 2 ? shift : -shift;
            box.x = way < 2 ? beside.x : point->x - 14 - width;
            if (is_free(panel, box))
                return box;
        }
    }
    return beside;
}

static void draw_label(struct panel *panel, const struct point *point)
{
    struct box box = place_label(panel, point);
    bool right = box.x > point->x;
    double x = right ? box.x : box.x + box.width, y = box.y + LINE / 2.0;
    reserve(panel, box);
    draw_line(panel->file, point->x, point->y, x + (right ? -2 : 2), y, "#999");
    fprintf(panel->file, "<text x='%.1f' y='%.1f' text-anchor='%s'>%s</text>\n", x, y + 4,
            right ? "start" : "end", point->label);
    fprintf(panel->file, "<circle cx='%.1f' cy='%.1f' r='4' fill='%s' stroke='white'/>\n", point->x,
            point->y, subjects[panel->subject].colour);
}

static bool same_spot(const struct point *a, const struct point *b)
{
    return (a->x - b->x) * (a->x - b->x) + (a->y - b->y) * (a->y - b->y) < 1;
}

static void draw_codes(struct panel *panel)
{
    const struct comparison *comparison = panel->comparison;
    struct point points[COMPARISON_MAX_CODES];
    unsigned count = 0;

    for (unsigned i = 0; i < comparison->count; i++) {
        const struct compared_code *code = &comparison->codes[i];
        struct point *point = points, *fresh = &points[count];
        *fresh = (struct point){x_of(panel, storage_of(comparison, code)),
                                y_of(panel, traffic_of(comparison, code, panel->subject)), ""};
        while (point < fresh && !same_spot(point, fresh))
            point++;
        count += point == fresh;

        size_t used = strlen(point->label);
        snprintf(point->label + used, sizeof point->label - used, "%s%s", used ? "; " : "",
                 code->name);
    }
    for (unsigned i = 0; i < count; i++)
        reserve(panel, (struct box){points[i].x - 5, points[i].y - 5, 10, 10});

    /* From the top down, so that crowded labels keep the order of their points. */
    for (; count; count--) {
        struct point *highest = points;
        for (struct point *point = points; point < points + count; point++)
            highest = point->y < highest->y ? point : highest;
        draw_label(panel, highest);
        *highest = points[count - 1];
    }
}

static void fit_axes(struct panel *panel)
{
    const struct comparison *comparison = panel->comparison;
    struct bound bound = bound_of(comparison, ONE_LOST);
    double storage = MAX(bound_minimum_traffic(&bound).storage, 1.2), traffic = bound.k;
    for (unsigned i = 0; i < comparison->count; i++) {
        storage = MAX(storage, storage_of(comparison, &comparison->codes[i]));
        for (enum subject subject = ONE_LOST; subject <= ACROSS_RACKS; subject++)
            traffic = MAX(traffic, traffic_of(comparison, &comparison->codes[i], subject));
    }
    panel->min_storage = 1 - (storage - 1) * 0.04;
    panel->max_storage = storage + (storage - 1) * 0.08;
    panel->max_traffic = traffic * 1.12;
}

void comparison_plot(const struct comparison *comparison, FILE *file)
{
    const bool shown[] = {true, comparison->tolerates > 1, comparison->racks > 0};
    unsigned height = HEADER + PANEL * (shown[0] + shown[1] + shown[2]), top = HEADER;

    fprintf(file,
            "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%u' viewBox='0 0 %d %u' "
            "font-family='sans-serif' font-size='12' fill='#222'>\n"
            "<rect width='100%%' height='100%%' fill='white'/>\n"
            "<text x='%d' y='28' font-size='17' font-weight='bold'>Storage against repair "
            "traffic: %u nodes, any %u may be lost</text>\n"
            "<text x='%d' y='47'>The unit is 1/%u of the data. Lower and further left is "
            "better.</text>\n"
            "<text x='%d' y='63'>Traffic is what the plan sends between hosts that compute, not "
            "what it reads from disk.</text>\n",
            WIDTH, height, WIDTH, height, LEFT, comparison->columns, comparison->tolerates, LEFT,
            comparison->columns - comparison->tolerates, LEFT);

    for (enum subject subject = ONE_LOST; subject <= ACROSS_RACKS; subject++) {
        if (!shown[subject])
            continue;
        struct panel panel = {.comparison = comparison,
                              .file = file,
                              .subject = subject,
                              .top = top + ABOVE,
                              .bottom = top + PANEL - BELOW};
        fit_axes(&panel);
        draw_axes(&panel);
        draw_bound(&panel);
        draw_codes(&panel);
        top += PANEL;
    }
    fputs("</svg>\n", file);
}
