/* In place of libFuzzer: runs a target on the files that are named, or else on some noise. */
#include <stdio.h>

#include "tests/fuzz/specimen.h"

int main(int argc, char **argv)
{
    static uint8_t bytes[64 * KIB];
    struct dice dice = {setting("MENDFS_SEED", 1)};

    for (int i = 1; i < argc; i++) {
        FILE *file = fopen(argv[i], "re");
        expect(file, "%s: %m", argv[i]);
        LLVMFuzzerTestOneInput(bytes, fread(bytes, 1, sizeof bytes, file));
        fclose(file);
    }
    for (size_t size = 0; argc == 1 && size < 64; size++) {
        for (size_t i = 0; i < size; i++)
            bytes[i] = roll(&dice);
        LLVMFuzzerTestOneInput(bytes, size);
    }
    return 0;
}
