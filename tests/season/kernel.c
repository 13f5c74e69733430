/* Stands between the program and libc, so that folders behave as the disks of separate computers.
 *
 * The files are real, and SQLite's calls are seen too. A *volume* is a folder with all that is made
 * in it. It has a size, can turn read-only or misread, and dates its files by the simulated clock.
 * disks.py has the same structures, and models what a power cut loses.
 *
 * It needs glibc 2.33 or later. Python and SQLite use the calls with 64-bit offsets. */

#undef _FORTIFY_SOURCE
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

enum { BLOCK = 4096, SLOTS = 1 << 20, MOST_VOLUMES = 256, SECOND = 1000000000 };
enum change { WRITE, RESIZE, CREATE, REMOVE, RENAME, SYNC };
typedef const char *text;

struct volume {
    int64_t size_bytes, used_bytes;
    int64_t stays_full;     /* Another program takes every block that is given back. */
    int64_t read_only, refuses_leases;
    int64_t bad_read_every; /* Every so many reads by the daemon, one fails. */
    int64_t reads, bad_reads, changes;
} volumes[MOST_VOLUMES];

struct {
    int64_t date_ns;    /* On the computer that is running. */
    int64_t in_daemon;  /* Bad reads strike the daemon alone. */
    int64_t power_is_cut;
    int64_t is_bypassed;
    /* If set, it is told of each change first, and may cut the power. */
    void (*observer)(int change, int volume, text path, text old_path, int64_t at, int64_t length);
} machine;

static struct file {
    uint64_t real_inode;
    int64_t inode, born_ns, changed_ns, modified_ns, counted_bytes;
    int volume, links, is_unreadable;
} files[SLOTS];

static int64_t serial;
static dev_t real_device;

#define REAL(call)                                                                                 \
    ({                                                                                             \
        static typeof(call) *found;                                                                \
        found ? found : (found = dlsym(RTLD_NEXT, #call));                                         \
    })
#define FAIL(code) return errno = (code), -1

/* The table of files */

static struct file *slot(uint64_t real_inode) {
    for (uint64_t tried = 0; tried < SLOTS; tried++) {
        struct file *file = &files[(real_inode + tried) % SLOTS];
        if (!file->real_inode || file->real_inode == real_inode)
            return file;
    }
    abort();
}

static struct file *known(const struct stat64 *status) {
    if (machine.is_bypassed || !real_device || status->st_dev != real_device)
        return NULL;
    struct file *file = slot(status->st_ino);
    return file->volume ? file : NULL;
}

static struct file *at_path(int folder, text path) {
    struct stat64 status;
    int flags = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;
    return real_device && !REAL(fstatat64)(folder, path, &status, flags) ? known(&status) : NULL;
}

static struct file *at_fd(int fd) { return at_path(fd, ""); }

static struct file *parent_of(int folder, text path) {
    char parent[PATH_MAX];
    text slash = strrchr(path, '/');
    snprintf(parent, sizeof parent, "%.*s.", slash ? (int)(slash - path + 1) : 0, path);
    return at_path(folder, parent);
}

/* No two changes get the same time, though the simulated clock stands still. */
static int64_t next_date(void) { return machine.date_ns + ++serial % 1000000; }

static void count(struct file *file, int64_t size_bytes) {
    struct volume *volume = &volumes[file->volume];
    int64_t more_bytes = (file->links ? size_bytes : 0) - file->counted_bytes;
    file->counted_bytes += more_bytes, volume->used_bytes += more_bytes;
    if (more_bytes < 0 && volume->stays_full)
        volume->size_bytes += more_bytes;
}

static void enter(int folder, text path, int volume) {
    struct stat64 status;
    REAL(fstatat64)(folder, path, &status, AT_SYMLINK_NOFOLLOW);
    int64_t now = next_date();
    *slot(status.st_ino) = (struct file){status.st_ino, serial, now, now, now, 0, volume, 1, 0};
    real_device = status.st_dev;
}

/* For disks.py */

void mount_volume(text path, int volume) { enter(AT_FDCWD, path, volume); }

void make_unreadable(text path) { at_path(AT_FDCWD, path)->is_unreadable = 1; }

/* After a power cut has been modelled behind this library's back. */
void recount_file(text path) {
    struct stat64 status;
    REAL(lstat64)(path, &status);
    known(&status)->links = status.st_nlink, known(&status)->counted_bytes = status.st_blocks * 512;
}

/* Changes */

static text full_path(char *buffer, int folder, text path) {
    char link[32];
    if (!path || *path == '/')
        return path;
    snprintf(link, sizeof link, folder == AT_FDCWD ? "/proc/self/cwd" : "/proc/self/fd/%d", folder);
    snprintf(buffer, PATH_MAX, "%s%s%s", link, *path ? "/" : "", path);
    return buffer;
}

/* Gives the error for which a change is refused, or 0. */
static int refusal(enum change change, struct file *file, int folder, text path, int old_folder,
                   text old_path, int64_t at, int64_t length) {
    char buffer[PATH_MAX], old_buffer[PATH_MAX];
    if (volumes[file->volume].read_only && change != SYNC)
        return EROFS;
    if (machine.observer && !machine.power_is_cut) {
        machine.is_bypassed = 1;
        machine.observer(change, file->volume, full_path(buffer, folder, path),
                         full_path(old_buffer, old_folder, old_path), at, length);
        machine.is_bypassed = 0;
    }
    volumes[file->volume].changes++;
    return machine.power_is_cut ? EIO : 0;
}

#define ALLOW(...)                                                                                 \
    for (int code = refusal(__VA_ARGS__); code;)                                                   \
    FAIL(code)

static int64_t free_bytes(struct file *file) {
    struct volume *volume = &volumes[file->volume];
    return volume->size_bytes > volume->used_bytes ? volume->size_bytes - volume->used_bytes : 0;
}

/* Only the blocks that the file does not have yet take room. */
static int fits(struct file *file, int fd, int64_t at, int64_t length) {
    int64_t left_bytes = free_bytes(file);
    if (length + 2 * BLOCK <= left_bytes)
        return 1;
    int64_t position = lseek64(fd, 0, SEEK_CUR);
    for (int64_t block = at / BLOCK * BLOCK; block < at + length; block += BLOCK)
        if (lseek64(fd, block, SEEK_DATA) != block)
            left_bytes -= BLOCK;
    lseek64(fd, position, SEEK_SET);
    return left_bytes >= 0;
}

static ssize_t written(struct file *file, int fd, ssize_t result) {
    struct stat64 status;
    if (result >= 0 && !REAL(fstat64)(fd, &status)) {
        file->modified_ns = file->changed_ns = next_date();
        count(file, status.st_blocks * 512);
    }
    return result;
}

static int64_t position_of(int fd) {
    struct stat64 status;
    if (!(fcntl(fd, F_GETFL) & O_APPEND))
        return lseek64(fd, 0, SEEK_CUR);
    return REAL(fstat64)(fd, &status), status.st_size;
}

static int64_t total(const struct iovec *parts, int count) {
    return count ? parts->iov_len + total(parts + 1, count - 1) : 0;
}

#define WRITING(call, parameters, arguments, at, length)                                           \
    ssize_t call parameters {                                                                      \
        struct file *file = at_fd(fd);                                                             \
        if (!file)                                                                                 \
            return REAL(call) arguments;                                                           \
        if (!volumes[file->volume].read_only && !fits(file, fd, at, length))                       \
            FAIL(ENOSPC);                                                                          \
        ALLOW(WRITE, file, fd, "", 0, NULL, at, length);                                           \
        return written(file, fd, REAL(call) arguments);                                            \
    }

WRITING(write, (int fd, const void *data, size_t n), (fd, data, n), position_of(fd), n)
WRITING(pwrite64, (int fd, const void *data, size_t n, off64_t at), (fd, data, n, at), at, n)
WRITING(pwritev64, (int fd, const struct iovec *parts, int n, off64_t at), (fd, parts, n, at), at,
        total(parts, n))
WRITING(pwritev64v2, (int fd, const struct iovec *parts, int n, off64_t at, int how),
        (fd, parts, n, at, how), at, total(parts, n))

/* Python then copies by reading and writing. */
ssize_t sendfile64(int to, int from, off64_t *at, size_t n) { FAIL(EINVAL); }

int ftruncate64(int fd, off64_t size) {
    struct file *file = at_fd(fd);
    if (!file)
        return REAL(ftruncate64)(fd, size);
    ALLOW(RESIZE, file, fd, "", 0, NULL, size, 0);
    return written(file, fd, REAL(ftruncate64)(fd, size));
}

/* It is used only to punch holes, which is to write zeros. */
int fallocate64(int fd, int how, off64_t at, off64_t length) {
    struct file *file = at_fd(fd);
    if (!file)
        return REAL(fallocate64)(fd, how, at, length);
    ALLOW(WRITE, file, fd, "", 0, NULL, at, length);
    return written(file, fd, REAL(fallocate64)(fd, how, at, length));
}

int fsync(int fd) {
    struct file *file = at_fd(fd);
    if (file)
        ALLOW(SYNC, file, fd, "", 0, NULL, 0, 0);
    return 0;
}

int fdatasync(int fd) { return fsync(fd); }

int futimens(int fd, const struct timespec times[2]) {
    struct file *file = at_fd(fd);
    if (!file || !times)
        return REAL(futimens)(fd, times);
    file->modified_ns = times[1].tv_sec * SECOND + times[1].tv_nsec, file->changed_ns = next_date();
    return 0;
}

/* Names */

static int open_file(int folder, text path, int flags, mode_t mode) {
    struct file *file = at_path(folder, path), *parent = NULL;
    if (file && file->is_unreadable)
        FAIL(EIO);
    if (file && volumes[file->volume].read_only && (flags & O_ACCMODE) != O_RDONLY)
        FAIL(EROFS);
    if (!file && flags & O_CREAT && (parent = parent_of(folder, path)))
        ALLOW(CREATE, parent, folder, path, 0, NULL, 0, 0);
    int fd = REAL(openat64)(folder, path, file ? flags & ~O_TRUNC : flags, mode);
    if (fd >= 0 && parent)
        enter(folder, path, parent->volume);
    if (fd >= 0 && file && flags & O_TRUNC && ftruncate64(fd, 0))
        return close(fd), -1;
    return fd;
}

#define MODE                                                                                       \
    ({                                                                                             \
        va_list rest;                                                                              \
        va_start(rest, flags);                                                                     \
        mode_t mode = va_arg(rest, mode_t);                                                        \
        va_end(rest);                                                                              \
        mode;                                                                                      \
    })

int open64(text path, int flags, ...) { return open_file(AT_FDCWD, path, flags, MODE); }
int openat64(int folder, text path, int flags, ...) { return open_file(folder, path, flags, MODE); }

int mkdirat(int folder, text path, mode_t mode) {
    struct file *parent = at_path(folder, path) ? NULL : parent_of(folder, path);
    if (parent)
        ALLOW(CREATE, parent, folder, path, 0, NULL, 0, 0);
    int result = REAL(mkdirat)(folder, path, mode);
    if (!result && parent)
        enter(folder, path, parent->volume);
    return result;
}

static void unlinked(struct file *file) {
    file->links--, file->changed_ns = next_date();
    count(file, file->counted_bytes);
}

int unlinkat(int folder, text path, int how) {
    struct file *file = at_path(folder, path);
    if (file)
        ALLOW(REMOVE, file, folder, path, 0, NULL, 0, 0);
    int result = REAL(unlinkat)(folder, path, how);
    if (!result && file)
        unlinked(file);
    return result;
}

int linkat(int old_folder, text old_path, int folder, text path, int how) {
    struct file *file = at_path(folder, path) ? NULL : at_path(old_folder, old_path);
    if (file)
        ALLOW(CREATE, file, folder, path, 0, NULL, 0, 0);
    int result = REAL(linkat)(old_folder, old_path, folder, path, how);
    if (!result && file)
        file->links++, file->changed_ns = next_date();
    return result;
}

int renameat2(int old_folder, text old_path, int folder, text path, unsigned how) {
    struct file *file = at_path(old_folder, old_path), *parent = parent_of(folder, path);
    struct file *replaced = at_path(folder, path);
    if (file && parent && file->volume != parent->volume)
        FAIL(EXDEV);
    if (file && parent && replaced != file && !(replaced && how & RENAME_NOREPLACE))
        ALLOW(RENAME, file, folder, path, old_folder, old_path, 0, 0);
    int result = REAL(renameat2)(old_folder, old_path, folder, path, how);
    if (!result && file)
        file->changed_ns = next_date();
    if (!result && replaced && replaced != file)
        unlinked(replaced);
    return result;
}

int mkdir(text path, mode_t mode) { return mkdirat(AT_FDCWD, path, mode); }
int unlink(text path) { return unlinkat(AT_FDCWD, path, 0); }
int rmdir(text path) { return unlinkat(AT_FDCWD, path, AT_REMOVEDIR); }
int link(text old, text path) { return linkat(AT_FDCWD, old, AT_FDCWD, path, 0); }
int rename(text old, text path) { return renameat2(AT_FDCWD, old, AT_FDCWD, path, 0); }
int renameat(int from, text old, int to, text path) { return renameat2(from, old, to, path, 0); }

/* Reading and looking */

static int is_misread(int fd) {
    struct file *file = machine.in_daemon ? at_fd(fd) : NULL;
    struct volume *volume = file ? &volumes[file->volume] : NULL;
    if (!volume || !volume->bad_read_every || ++volume->reads % volume->bad_read_every)
        return 0;
    return ++volume->bad_reads;
}

#define READING(call, parameters, arguments)                                                       \
    ssize_t call parameters {                                                                      \
        if (is_misread(fd))                                                                        \
            FAIL(EIO);                                                                             \
        return REAL(call) arguments;                                                               \
    }

READING(read, (int fd, void *data, size_t n), (fd, data, n))
READING(pread64, (int fd, void *data, size_t n, off64_t at), (fd, data, n, at))
READING(preadv64v2, (int fd, const struct iovec *parts, int n, off64_t at, int how),
        (fd, parts, n, at, how))

static struct timespec moment(int64_t ns) { return (struct timespec){ns / SECOND, ns % SECOND}; }

int fstatat64(int folder, text path, struct stat64 *status, int flags) {
    int result = REAL(fstatat64)(folder, path, status, flags);
    struct file *file = result ? NULL : known(status);
    if (!file)
        return result;
    if (file->is_unreadable)
        FAIL(EIO);
    status->st_dev = 0x5ea500 + file->volume, status->st_ino = file->inode;
    status->st_mtim = moment(file->modified_ns), status->st_ctim = moment(file->changed_ns);
    status->st_nlink = file->links;
    return 0;
}

int stat64(text path, struct stat64 *status) { return fstatat64(AT_FDCWD, path, status, 0); }
int fstat64(int fd, struct stat64 *status) { return fstatat64(fd, "", status, AT_EMPTY_PATH); }
int lstat64(text path, struct stat64 *status) {
    return fstatat64(AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
}

int statx(int folder, text path, int flags, unsigned mask, struct statx *status) {
    int result = REAL(statx)(folder, path, flags, mask, status);
    struct file *file = result ? NULL : at_path(folder, path);
    if (file) {
        status->stx_mask |= STATX_BTIME;
        status->stx_btime.tv_sec = file->born_ns / SECOND;
        status->stx_btime.tv_nsec = file->born_ns % SECOND;
    }
    return result;
}

static int measured(struct file *file, struct statvfs64 *usage, int result) {
    if (!result && file) {
        usage->f_bsize = usage->f_frsize = BLOCK;
        usage->f_blocks = volumes[file->volume].size_bytes / BLOCK + 1;
        usage->f_bfree = usage->f_bavail = free_bytes(file) / BLOCK;
    }
    return result;
}

int statvfs64(text path, struct statvfs64 *usage) {
    struct file *file = at_path(AT_FDCWD, path);
    return measured(file, usage, REAL(statvfs64)(path, usage));
}

int fstatvfs64(int fd, struct statvfs64 *usage) {
    struct file *file = at_fd(fd);
    return measured(file, usage, REAL(fstatvfs64)(fd, usage));
}

int fcntl64(int fd, int command, ...) {
    va_list rest;
    va_start(rest, command);
    long argument = va_arg(rest, long);
    va_end(rest);
    struct file *file = command == F_SETLEASE ? at_fd(fd) : NULL;
    if (file && volumes[file->volume].refuses_leases)
        FAIL(EACCES);
    return REAL(fcntl64)(fd, command, argument);
}
