/* A framed stripe: its rows in the catalog, and its stored bytes. */
#include "backend/stripe/decoder.h"
#include "backend/stripe/frame_codec.h"
#include "backend/stripe/frame_rows.h"
#include "tests/fuzz/specimen.h"
#include "tests/support/forge.h"

#define FRAMES 4
#define PLAIN_BYTES 6000 /* of each */
#define RAW_FRAME 2

/* A pool takes a thousand times as long as the decoder alone, so few inputs get one. */
#define IN_A_POOL 0x1c

struct sample {
    int64_t rows[FRAMES][FRAME_FIELDS + 2]; /* with `live` and `basis` */
    int64_t framed[4], total[3];
    uint8_t stored[FRAMES * PLAIN_BYTES];
};

static struct sample sound;
static struct frame sound_frames[FRAMES];
static uint32_t stored_bytes;

static void make_sample(void)
{
    uint8_t plain[PLAIN_BYTES];

    for (unsigned i = 0; i < FRAMES; i++) {
        uint8_t *out = sound.stored + stored_bytes;
        for (unsigned at = 0; at < PLAIN_BYTES; at++)
            plain[at] = 'a' + at * at / (50 + 900 * i) % (3 + i);
        uint32_t size = frame_compress(plain, PLAIN_BYTES, 1 + i, 32 * KIB, out, PLAIN_BYTES - 1);
        uint32_t length = i == RAW_FRAME ? size : PLAIN_BYTES;
        struct frame frame = {i ? frame_end(&sound_frames[i - 1]) : 0, length, stored_bytes, size,
                              1 + i};

        expect(size, "the sample does not compress");
        sound_frames[i] = frame;
        memcpy(sound.rows[i],
               (int64_t[]){frame.position, length, frame.start, size, frame.level, length, length},
               sizeof *sound.rows);
        stored_bytes += size;
    }
    sound.total[0] = frame_end(&sound_frames[FRAMES - 1]);
    sound.framed[2] = sound.framed[3] = sound.total[1] = sound.total[2] = stored_bytes;
}

static int read_stored(void *sample, uint32_t start, uint32_t size, uint8_t *out)
{
    expect(start <= stored_bytes && size <= stored_bytes - start, "a read leaves the stripe");
    memcpy(out, ((const struct sample *)sample)->stored + start, size);
    return 0;
}

static void decode_around(struct decoder *decoder, const struct source *source,
                          const struct frame *frame)
{
    const struct frames *frames = source->stripe->frames;
    struct stripe_range plain = {frame->position + frame->length / 2, frame_end(frame)};
    struct stripe_range stored = frames_stored_range(frames, plain);
    struct stripe_range again = frames_plain_range(frames, stored);
    uint8_t *out = zeroed(frame->length, 1);

    expect(stored.end <= stored_bytes && again.start <= plain.start && again.end >= plain.end,
           "the two orders disagree");
    int whole = decoder_read(decoder, source, frame->position, frame->length, out);
    int across = decoder_read(decoder, source, plain.start, frame->length, out);
    expect((whole == 0 || whole == -EIO) && (across == 0 || across == -EIO),
           "a bad frame is not EIO");
    free(out);
}

static void decode_alone(struct sample *sample)
{
    struct stripe stripe = {.id = 1, .frames = frames_new(FRAMES)};
    struct decoder *decoder = decoder_new();

    for (unsigned i = 0; i < FRAMES; i++)
        frames_add(stripe.frames, sample->rows[i], stored_bytes);
    for (unsigned i = 0; i < stripe.frames->count; i++)
        decode_around(decoder, &(struct source){&stripe, read_stored, sample},
                      &stripe.frames->of[i]);
    decoder_free(decoder);
    free(stripe.frames);
}

static int plant_rows(struct catalog *catalog, const struct sample *sample)
{
    must(catalog_script(catalog, "DELETE FROM frame"));
    for (unsigned i = 0; i < FRAMES; i++)
        must(catalog_run(catalog,
                         "REPLACE INTO frame SELECT stripe, ?1, ?2, ?3, ?4, ?5, ?6, ?7 FROM framed",
                         (struct arguments){sample->rows[i], LENGTH(*sample->rows)}));
    must(catalog_run(catalog,
                     "UPDATE framed SET code = ?1, padding = ?2, charge = ?3, estimate = ?4",
                     (struct arguments){sample->framed, LENGTH(sample->framed)}));
    return catalog_run(catalog, "UPDATE frame_total SET live = ?1, charge = ?2, estimate = ?3",
                       (struct arguments){sample->total, LENGTH(sample->total)});
}

static void use_in_a_pool(const struct sample *sample, struct input input)
{
    struct rack *rack = rig_create("rs:2+1", SPECIMEN_DISKS, SMALL_DISK);
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);
    struct catalog *catalog = pool_catalog(fs_pool(fs));

    forge_file(fs, (struct forgery){sample->stored, sound_frames, FRAMES});
    must(CATALOG_CHANGE(catalog, plant_rows(catalog, sample)));
    must(fs_close(fs));
    specimen_exercise(rack, input);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct sample sample;
    struct input input = input_from(data, size);

    if (!stored_bytes)
        make_sample();
    size_t bytes = offsetof(struct sample, stored) + stored_bytes;
    sample = sound;
    input_patch(input, bytes, 0, (uint8_t *)&sample, bytes);
    if ((input.choices & IN_A_POOL) == IN_A_POOL)
        use_in_a_pool(&sample, input);
    else
        decode_alone(&sample);
    return 0;
}
