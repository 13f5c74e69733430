"""On FAT a renamed file is empty after a power cut, unless it was synced under its new name."""

import os

from agent.host import disk


def test_a_file_is_synced_under_its_name_in_the_inbox_before_its_receipt(world, monkeypatch):
    camera, synced, sync = world.device("camera"), {}, disk.sync

    def noting(fd):
        synced[os.readlink(f"/proc/self/fd/{fd}")] = world.gateway.node.index.notices.rank(item)
        sync(fd)

    item = camera.send(b"a fox", "fox.jpg")
    monkeypatch.setattr(disk, "is_on_fat", lambda _: True)
    monkeypatch.setattr(disk, "sync", noting)
    world.meet(camera, world.gateway)
    assert (camera.state(item), synced[str(world.inbox / "camera/fox.jpg")]) == ("delivered", 0)
