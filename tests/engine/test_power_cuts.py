"""A power cut loses whatever was not synced. Only SQLite is trusted to have synced its commits."""

import contextlib
import os
import shutil
import stat
from pathlib import Path

import pytest

from agent.host import disk
from tests.engine.test_any_order import Chaos
from tests.world import adaptive

pytestmark = [
    adaptive,
    pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux"),
]


class Platters(contextlib.ExitStack):
    """Each file's bytes and each folder's names, as they were when last synced."""

    def __init__(self):
        super().__init__()
        self._contents, self._folders, self._pinned = {}, {}, set()

    def sync(self, fd):
        path = Path(f"/proc/self/fd/{fd}")
        if not stat.S_ISDIR(os.fstat(fd).st_mode):
            self._contents[self._pin(path)] = path.read_bytes()
            return
        names = {each.name: (self._pin(each), each.is_dir()) for each in path.iterdir()}
        for folder in self._folders.values():  # a rename is atomic
            for name in [name for name, entry in folder.items() if entry in names.values()]:
                del folder[name]
        self._folders[self._pin(path)] = names

    def _pin(self, path):
        """Held open, so that no other file can get its number."""
        inode = path.stat().st_ino
        if inode not in self._pinned:
            self._pinned.add(inode)
            self.callback(os.close, os.open(path, os.O_RDONLY))
        return inode

    def lose_power(self, folder, inode=None):
        names = self._folders.get(inode or folder.stat().st_ino, {})
        for path in folder.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for name, (inode, is_folder) in list(names.items()):
            if is_folder:
                (folder / name).mkdir()
                self.lose_power(folder / name, inode)
            else:
                (folder / name).write_bytes(self._contents.get(inode, b""))
                disk.sync_path(folder / name)
        disk.sync_path(folder)


class PowerCuts(Chaos):
    def __init__(self, world, seed, platters):
        super().__init__(world, seed)
        self.platters = platters
        for path in (world.inbox, *world.inbox.rglob("*")):  # made before there were platters
            disk.sync_path(path)

    def restart(self, station=None):
        station = station or self.chance.choice(self.world.stations)
        self.platters.lose_power(station.folder.payload)
        if station is self.world.gateway:
            self.platters.lose_power(self.world.inbox)
        station.crash()

    def collect(self):
        self.world.gateway.deliver()
        if self.chance.random() < 0.5:
            self.restart(self.world.gateway)
        super().collect()
        for folder in self.world.inbox.iterdir():  # the operator's own deletions
            disk.sync_path(folder)


def survives(world, monkeypatch, seed, skipped=lambda path: False):
    with Platters() as platters:

        def sync(fd):
            if not skipped(os.readlink(f"/proc/self/fd/{fd}")):
                platters.sync(fd)

        monkeypatch.setattr(disk, "sync", sync)
        chaos = PowerCuts(world, seed, platters)
        for _ in range(150):
            chaos.act()
        for station in world.stations:
            chaos.restart(station)
        chaos.check_nothing_is_lost()
        chaos.check_disks_match_indexes()
        for device in chaos.devices * 2:
            world.meet(device, world.gateway)
            chaos.restart(world.gateway)
            chaos.collect()
    assert chaos.taken == {path: data for _, path, data in chaos.sent.values()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_nothing_that_was_acknowledged_is_lost(world, monkeypatch, seed):
    survives(world, monkeypatch, seed)


@pytest.mark.parametrize("part", ["/payload/", "/payload$", "/.incoming/", "/inbox/s"])
@pytest.mark.slow
def test_leaving_out_any_sync_is_noticed(world, monkeypatch, part):
    with pytest.raises((AssertionError, FileNotFoundError)):
        survives(world, monkeypatch, 2, lambda path: part in path + "$")
