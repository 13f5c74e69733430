/* Spoils a process's next few reads of payload files, and leaves the files as they are.
 * The file that MISREAD names is shared with the test: see `Misreads` in mishaps.py. */

#undef _FORTIFY_SOURCE /* it would define `read` too */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

enum { FAIL, GARBLE };

static struct {
    int32_t left, done;
} *shared; /* one for each way */

__attribute__((constructor)) static void attach(void) {
    int fd = open(getenv("MISREAD"), O_RDWR);
    shared = mmap(NULL, 2 * sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED)
        abort();
    close(fd);
}

static int is_due(int way, int fd) {
    char link[32], path[PATH_MAX] = "";
    if (!shared || shared[way].left <= 0)
        return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "/payload/"))
        return 0;
    __atomic_sub_fetch(&shared[way].left, 1, __ATOMIC_SEQ_CST);
    __atomic_add_fetch(&shared[way].done, 1, __ATOMIC_SEQ_CST);
    return 1;
}

static ssize_t spoil(int fd, ssize_t got, char *data, size_t room) {
    if (got > 0 && is_due(FAIL, fd))
        return errno = EIO, -1;
    if (got > 0 && room && is_due(GARBLE, fd))
        data[random() % (room < (size_t)got ? room : (size_t)got)] ^= 1 + random() % 255;
    return got;
}

#define WRAP(call, parameters, arguments, data, room)                                              \
    ssize_t call parameters {                                                                      \
        static ssize_t(*real) parameters;                                                          \
        real = real ? real : dlsym(RTLD_NEXT, #call);                                              \
        return spoil(fd, real arguments, data, room);                                              \
    }

WRAP(read, (int fd, void *data, size_t n), (fd, data, n), data, n)
WRAP(pread64, (int fd, void *data, size_t n, off64_t at), (fd, data, n, at), data, n)
WRAP(preadv64v2, (int fd, const struct iovec *parts, int n, off64_t at, int how),
     (fd, parts, n, at, how), parts->iov_base, parts->iov_len)
