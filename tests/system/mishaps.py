"""What failing hardware does to a node: drives that come loose, bad reads and damaged files."""

import contextlib
import mmap
import os
import subprocess

PAGE_BYTES = 4096
INDEX_DAMAGE = "deleted", "zeroed", "cut", "overwritten"


class Drive:
    """A disk that can be pulled from its mount point. The test still sees it, at `disk.path`."""

    def __init__(self, rig, mount_point, megabytes):
        self.disk = rig.disk(mount_point.with_name("drive"), megabytes)
        self._mount_point, self.is_in = mount_point, False
        mount_point.mkdir()
        self._bare = os.open(mount_point, os.O_RDONLY)
        rig.callback(os.close, self._bare)
        rig.callback(self.pull)
        self.push()

    def push(self):
        if not self.is_in:
            subprocess.run(["mount", "--bind", self.disk.path, self._mount_point], check=True)
            self.is_in = True

    def pull(self):
        if self.is_in:
            subprocess.run(["umount", "--lazy", self._mount_point], check=True)
            self.is_in = False

    def beneath(self):
        """What is in the bare mount point, even while the drive covers it."""
        return os.listdir(self._bare)


class Misreads:
    """One node's reads of its payload files, through misread.c."""

    WAYS = "failed read", "garbled read"

    def __init__(self, path, library):
        self._path, self._library = path, library
        path.write_bytes(bytes(16))
        with path.open("r+b") as file:
            self._counts = memoryview(mmap.mmap(file.fileno(), 0)).cast("i")

    def added_to(self, environment):
        libraries = f"{environment['LD_PRELOAD']}:{self._library}"
        return environment | {"LD_PRELOAD": libraries, "MISREAD": str(self._path)}

    def spoil(self, way, reads):
        self._counts[2 * self.WAYS.index(way)] = reads

    def stop(self):
        for way in self.WAYS:
            self.spoil(way, 0)

    def done(self):
        return dict(zip(self.WAYS, self._counts[1::2], strict=True))


def damage_payload(path, chance):
    """Says whether it could. Its node may delete the file at any moment."""
    how, where = chance.choice(["rot", "rot", "cut", "delete"]), chance.random()
    with contextlib.suppress(OSError), path.open("r+b", buffering=0) as file:
        file.seek(int(path.stat().st_size * where))
        {"rot": lambda: file.write(b"rot"), "cut": file.truncate, "delete": path.unlink}[how]()
        return True
    return False


def damage_index(path, how, chance):
    """Says whether it could. The file may still be missing since the last time."""
    with contextlib.suppress(OSError), path.open("r+b", buffering=0) as file:
        if not (pages := path.stat().st_size // PAGE_BYTES):
            return False
        if how == "deleted":
            path.unlink()
        elif how == "cut":
            file.truncate(chance.randrange(pages * PAGE_BYTES))
        else:
            for page in chance.sample(range(pages), chance.randint(1, min(pages, 4))):
                file.seek(page * PAGE_BYTES)
                file.write(bytes(PAGE_BYTES) if how == "zeroed" else chance.randbytes(PAGE_BYTES))
        return True
    return False
