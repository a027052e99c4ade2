/* Preloaded into a node, to watch its syncs or make them fail.
 *
 * SHIM_JOURNAL  a file that gains a line "BYTES PATH" after each sync that succeeds
 * SHIM_TRIGGER  once this file exists, syncs fail for every path that holds SHIM_FAILING
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int watched_sync(long call, int fd) {
    char link[32], path[PATH_MAX] = {0};
    struct stat before;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0 || fstat(fd, &before) != 0) {
        return -1;
    }

    const char *trigger = getenv("SHIM_TRIGGER"), *failing = getenv("SHIM_FAILING");
    if (trigger && failing && strstr(path, failing) && access(trigger, F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    if (syscall(call, fd) != 0) {
        return -1;
    }

    const char *journal = getenv("SHIM_JOURNAL");
    if (journal) {
        int out = open(journal, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
        if (dprintf(out, "%lld %s\n", (long long)before.st_size, path) < 0) {
            abort();
        }
        close(out);
    }
    return 0;
}

int fsync(int fd) { return watched_sync(SYS_fsync, fd); }

int fdatasync(int fd) { return watched_sync(SYS_fdatasync, fd); }
