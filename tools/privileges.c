#include "tools/privileges.h"

#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

static bool adjusted;

static FILE *open_score(pid_t process, const char *mode)
{
    char path[64];

    snprintf(path, sizeof path, "/proc/%d/oom_score_adj", process);
    return fopen(path, mode);
}

static bool set_score(pid_t process, const char *score)
{
    FILE *file = open_score(process, "we");
    if (!file)
        return false;
    fputs(score, file);
    return fclose(file) == 0;
}

static bool has_default_score(void)
{
    char score[16];
    FILE *file = open_score(getpid(), "re");
    if (!file)
        return false;

    bool is_default = fgets(score, sizeof score, file) && strcmp(score, "0\n") == 0;
    fclose(file);
    return is_default;
}

void privileges_take(void)
{
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
    adjusted = has_default_score() && set_score(getpid(), "-1000");
}

/* The flag belongs to a thread, and the one that runs programs writes no pages. */
void privileges_before_spawn(void)
{
    prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
}

void privileges_after_spawn(pid_t child)
{
    if (adjusted)
        set_score(child, "0");
}
