"""File operations that survive a power cut, and those that Python lacks."""

import contextlib
import ctypes
import errno
import fcntl
import os
import secrets
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

FLUSH_BYTES = 4 << 20  # how much to write between calls of `start_sync`
_LIBC = ctypes.CDLL(None, use_errno=True)
_START_WRITING = 2
_NOT_SUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)
_FAT_TYPES = 0x4D44, 0x2011BAB0
_F_PUNCHHOLE = 99  # macOS
_KEEP_SIZE_AND_PUNCH = 0x03  # Linux
_AT_EMPTY_PATH, _STATX_BTIME, _BTIME_OFFSET = 0x1000, 0x800, 80
_RENAME_CALLS = (("renameat2", 1), ("renameatx_np", 4))  # with each one's flag for "no replace"


@contextlib.contextmanager
def opened(
    path: Path | str | bytes, flags: int = os.O_RDONLY, parent_fd: int | None = None
) -> Iterator[int]:
    fd = os.open(path, flags, dir_fd=parent_fd)
    try:
        yield fd
    finally:
        os.close(fd)


def open_even_if_read_only(path: Path, flags: int = 0) -> int:
    """Open a private file for reading and writing, or on a read-only disk for reading alone."""
    try:
        return os.open(path, os.O_RDWR | flags, 0o600)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EPERM) or not path.exists():
            raise
    return os.open(path, os.O_RDONLY)


def sync(fd: int) -> None:
    """Make a file durable. On macOS that takes a special call, which some drives lack."""
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(fd, full_sync)
            return
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:
                raise
    os.fsync(fd)


def start_sync(fd: int) -> None:
    """Have the disk begin on what is written, so that `sync` finds little left. Linux only."""
    if call := getattr(_LIBC, "sync_file_range", None):
        call(fd, ctypes.c_int64(0), ctypes.c_int64(0), _START_WRITING)


def sync_folder(fd: int) -> None:
    """Make a folder's entries durable.

    A network file system may lack the call, which is no error: its server has already done the work
    when it answers.
    """
    try:
        sync(fd)
    except OSError as error:
        if error.errno not in _NOT_SUPPORTED:
            raise


def sync_path(folder: Path) -> None:
    with opened(folder) as fd:
        sync_folder(fd)


def is_on_fat(fd: int) -> bool:
    """Say whether the file is on Linux's own FAT or exFAT."""
    status = (ctypes.c_long * 32)()  # a struct statfs, which begins with the type
    return sys.platform == "linux" and _LIBC.fstatfs(fd, status) == 0 and status[0] in _FAT_TYPES


def sync_renamed(name: Path | str | bytes, folder_fd: int | None = None) -> None:
    """Call this after renaming a file, as well as syncing its folder.

    FAT keeps a file's size and place with its name, and Linux fills those in under the new name
    only when the file itself is synced. Until then a power cut leaves the file empty.
    """
    with opened(name, os.O_NONBLOCK | os.O_NOFOLLOW, folder_fd) as fd:
        if is_on_fat(fd):
            sync(fd)


def set_modified(fd: int, modified_ns: int | None) -> None:
    """Set the file's modification time, if one is given and the file system allows it."""
    if modified_ns is not None:
        with contextlib.suppress(OSError, OverflowError):
            os.utime(fd, ns=(modified_ns, modified_ns))


def forget_cached(fd: int) -> None:
    """Drop the file from the cache, where the system allows, so that reads go to the disk."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def read_from_drive(fd: int, buffer: memoryview, offset: int, length: int) -> memoryview:
    """Read part of a synced file from the drive itself, not from the cache.

    The buffer's size and the offset must be whole pages.

    Direct reading is used where it can be had, since it is much faster than filling the cache.
    """
    flags, count = fcntl.fcntl(fd, fcntl.F_GETFL), 0
    with contextlib.suppress(OSError):
        fcntl.fcntl(fd, fcntl.F_SETFL, flags | getattr(os, "O_DIRECT", 0))
        count = os.preadv(fd, [buffer], offset)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags)
    if count != length:
        forget_cached(fd)
        with open(fd, "rb", closefd=False) as file:
            file.seek(offset)
            count = file.readinto(buffer[:length])
    return buffer[:count]


def write_new(path: Path, text: str, mode: int = 0o600) -> None:
    """Create a file whole or not at all. Raises FileExistsError instead of overwriting."""
    with written_beside(path, text, mode) as temporary, opened(path.parent) as folder:
        move_without_replacing(temporary, folder, path.name)


def write_over(path: Path, text: str, mode: int = 0o600) -> None:
    """Replace a file, so that even after a power cut it has all its old text or all the new."""
    with written_beside(path, text, mode) as temporary:
        temporary.replace(path)
        sync_renamed(path)
        sync_path(path.parent)


@contextlib.contextmanager
def written_beside(path: Path, text: str, mode: int = 0o600) -> Iterator[Path]:
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(text.encode())
            file.flush()
            sync(file.fileno())
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def move_without_replacing(source: Path, folder_fd: int, name: str) -> None:
    """Move a file into a folder durably. Raises FileExistsError if the name is taken."""
    rename_without_replacing(source, folder_fd, name)
    sync_folder(folder_fd)
    # Without a journal a power cut could leave both names, and deleting one would ruin the other.
    sync_path(source.parent)


def rename_without_replacing(source: Path, folder_fd: int, name: str) -> None:
    """Move a file into a folder. Raises FileExistsError if the name is taken.

    The move is not durable until the caller has synced the new folder and then the old.
    """
    if not _rename_exclusively(source, folder_fd, name) and not _relink(source, folder_fd, name):
        # FAT and exFAT by FUSE, and some shares, have neither exclusive renames nor hard links.
        # There, checking the name first is the best that can be done.
        with contextlib.suppress(FileNotFoundError):
            os.stat(name, dir_fd=folder_fd, follow_symlinks=False)
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), name)
        os.rename(source, name, dst_dir_fd=folder_fd)
    if is_on_fat(folder_fd):
        sync_path(source.parent)  # a file with no name does less harm there than one with two
        sync_renamed(name, folder_fd)


def _relink(source: Path, folder_fd: int, name: str) -> bool:
    """Move the file by linking and unlinking. Return False if there are no hard links here."""
    try:
        os.link(source, name, dst_dir_fd=folder_fd)
    except OSError as error:
        if error.errno in (*_NOT_SUPPORTED, errno.EPERM, errno.EACCES, errno.EMLINK):
            return False
        raise
    sync_folder(folder_fd)
    source.unlink()
    return True


def _rename_exclusively(source: Path, folder_fd: int, name: str) -> bool:
    """Rename by a system call that never replaces. Return False if there is no such call."""
    for call, flag in _RENAME_CALLS:
        if hasattr(_LIBC, call):
            old, new = os.fsencode(source.absolute()), os.fsencode(name)
            if getattr(_LIBC, call)(folder_fd, old, folder_fd, new, flag) == 0:
                return True
            code = ctypes.get_errno()
            if code not in _NOT_SUPPORTED:
                raise OSError(code, os.strerror(code), name)
    return False


def punch_hole(fd: int, offset: int, length: int) -> None:
    """Give a range of a file back to the file system. May do nothing, or raise OSError."""
    if sys.platform == "darwin":
        start, end = -(-offset // 4096) * 4096, (offset + length) // 4096 * 4096
        if end > start:
            fcntl.fcntl(fd, _F_PUNCHHOLE, struct.pack("IIqq", 0, 0, start, end - start))
    elif fallocate := getattr(_LIBC, "fallocate64", None):
        fallocate(fd, _KEEP_SIZE_AND_PUNCH, ctypes.c_int64(offset), ctypes.c_int64(length))


def birth(fd: int) -> str:
    """When the file was made, in some fixed form; empty where the system does not say."""
    if statx := getattr(_LIBC, "statx", None):
        record = ctypes.create_string_buffer(256)
        known = statx(fd, b"", _AT_EMPTY_PATH, _STATX_BTIME, record) == 0
        if known and struct.unpack_from("I", record)[0] & _STATX_BTIME:
            return "{}.{:09}".format(*struct.unpack_from("qI", record, _BTIME_OFFSET))
    return str(getattr(os.fstat(fd), "st_birthtime", ""))


@contextlib.contextmanager
def opened_below(root: Path, name: bytes, flags: int) -> Iterator[int]:
    """Open `name` below `root`, following no link on the way. It is read-only by default."""
    fd = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    try:
        parts = name.split(b"/") if name else []
        for depth, part in enumerate(parts, 1):
            kind = flags if depth == len(parts) else os.O_DIRECTORY
            fd, parent = os.open(part, os.O_RDONLY | os.O_NOFOLLOW | kind, dir_fd=fd), fd
            os.close(parent)
        yield fd
    finally:
        os.close(fd)
