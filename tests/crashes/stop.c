/* Lists the calls that change or sync anything under one folder, and kills the process just before
 * the n-th. It sees SQLite's calls too. Nothing happens until the process calls `watch`.
 *
 * No header that declares the wrapped calls is included: each is defined here by its arguments'
 * sizes alone. Python and SQLite use the forms with 64-bit offsets. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <limits.h>
#include <stdint.h>
#include <string.h>

int dprintf(int, const char *, ...);
int snprintf(char *, size_t, const char *, ...);
long readlink(const char *, char *, size_t);
int raise(int);

enum { HERE = -100 /* AT_FDCWD */, KILL = 9 };
typedef const char *text;
typedef const void *bytes;

static char folder[PATH_MAX], counted[PATH_MAX];
static int list_fd;
static long stop_at, count;

/* Only names in the folder that begin with `part` count. With n = 0 it never stops. */
void watch(text path, text part, int fd, long n) {
    list_fd = fd, stop_at = n, count = 0;
    snprintf(counted, sizeof counted, "%s/%s", path, part);
    snprintf(folder, sizeof folder, "%s/", path);
}

static void point(text call, int fd, text name) {
    char link[32], base[PATH_MAX] = "", path[2 * PATH_MAX];
    if (!*folder)
        return;
    if (*name != '/') {
        snprintf(link, sizeof link, fd == HERE ? "/proc/self/cwd" : "/proc/self/fd/%d", fd);
        readlink(link, base, sizeof base - 1);
    }
    snprintf(path, sizeof path, "%s%s%s", base, *base && *name ? "/" : "", name);
    if (strncmp(path, counted, strlen(counted)))
        return;
    long number = __atomic_add_fetch(&count, 1, __ATOMIC_SEQ_CST);
    if (!stop_at || number <= stop_at)
        dprintf(list_fd, "%s %s\n", call, path + strlen(folder));
    if (stop_at && number >= stop_at)
        raise(KILL);
}

#define WRAP(result, call, parameters, arguments, fd, name)                                        \
    result call parameters {                                                                       \
        point(#call, fd, name);                                                                    \
        return ((result(*) parameters)dlsym(RTLD_NEXT, #call))arguments;                           \
    }

WRAP(long, write, (int f, bytes b, size_t n), (f, b, n), f, "")
WRAP(long, writev, (int f, bytes b, int n), (f, b, n), f, "")
WRAP(long, pwrite64, (int f, bytes b, size_t n, int64_t at), (f, b, n, at), f, "")
WRAP(long, pwritev64, (int f, bytes b, int n, int64_t at), (f, b, n, at), f, "")
WRAP(long, pwritev64v2, (int f, bytes b, int n, int64_t at, int how), (f, b, n, at, how), f, "")
WRAP(int, ftruncate64, (int f, int64_t n), (f, n), f, "")
WRAP(int, truncate64, (text p, int64_t n), (p, n), HERE, p)
WRAP(int, fallocate64, (int f, int how, int64_t at, int64_t n), (f, how, at, n), f, "")
WRAP(int, posix_fallocate64, (int f, int64_t at, int64_t n), (f, at, n), f, "")
WRAP(int, rename, (text p, text q), (p, q), HERE, q)
WRAP(int, renameat, (int f, text p, int g, text q), (f, p, g, q), g, q)
WRAP(int, renameat2, (int f, text p, int g, text q, unsigned how), (f, p, g, q, how), g, q)
WRAP(int, link, (text p, text q), (p, q), HERE, q)
WRAP(int, linkat, (int f, text p, int g, text q, int how), (f, p, g, q, how), g, q)
WRAP(int, unlink, (text p), (p), HERE, p)
WRAP(int, unlinkat, (int f, text p, int how), (f, p, how), f, p)
WRAP(int, mkdir, (text p, unsigned mode), (p, mode), HERE, p)
WRAP(int, mkdirat, (int f, text p, unsigned mode), (f, p, mode), f, p)
WRAP(int, rmdir, (text p), (p), HERE, p)

/* A kill spares the page cache, so a real sync would change nothing but the time that runs take. */
int fsync(int f) { return point("fsync", f, ""), 0; }
int fdatasync(int f) { return point("fdatasync", f, ""), 0; }
