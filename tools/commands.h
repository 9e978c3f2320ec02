/*
 * The subcommands. Each takes its own name as argv[0], answers --help with an example, and
 * returns the exit status.
 */
#pragma once

enum {
    EXIT_DONE = 0,
    EXIT_FAILED = 1,
    EXIT_USAGE = 2,
};

int command_add(int argc, char **argv);
int command_clone(int argc, char **argv);
int command_codes(int argc, char **argv);
int command_create(int argc, char **argv);
int command_defrag(int argc, char **argv);
int command_explain(int argc, char **argv);
int command_fsck(int argc, char **argv);
int command_key(int argc, char **argv);
int command_list(int argc, char **argv);
int command_mount(int argc, char **argv);
int command_online(int argc, char **argv);
int command_policy(int argc, char **argv);
int command_remove(int argc, char **argv);
int command_repair(int argc, char **argv);
int command_replace(int argc, char **argv);
int command_scrub(int argc, char **argv);
int command_serve(int argc, char **argv);
int command_snapshot(int argc, char **argv);
int command_status(int argc, char **argv);
int command_sync(int argc, char **argv);
int command_trim(int argc, char **argv);
int command_umount_helper(int argc, char **argv);
int command_unmount(int argc, char **argv);
