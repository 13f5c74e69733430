"""A sound fleet never makes the chaos run's judge object, so here it is given cause."""

from types import SimpleNamespace

import pytest

from tests.system.ledger import Ledger

ITEM = {"id": "0123456789abcdef", "sender": "camera", "name": "file", "state": "delivered"}


class Node:
    def __init__(self, path):
        self.folder, self.process = SimpleNamespace(path=path), object()
        self.items, self.log = [], ""

    def ask(self, _):
        return {"items": self.items, "problems": []}


class Scene:
    def __init__(self, root):
        self.gateway, self.camera = Node(root / "gateway"), Node(root / "camera")
        self.bare, self._folder = [], root / "inbox/camera"
        self._folder.mkdir(parents=True)
        disk = SimpleNamespace(path=root / "inbox")
        drive = SimpleNamespace(disk=disk, is_in=True, beneath=self.bare.copy)
        self.ledger = Ledger(self.gateway, drive)
        self.file = self.ledger.expect(self.camera, "file", b"data", accepted=True)
        self.ledger.identify(ITEM)

    def land(self, name="file", data=b"data", taken=True):
        (self._folder / name).write_bytes(data)
        self.ledger.take_files() if taken else self.ledger.hear(self.camera)


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path)


@pytest.mark.parametrize("who", ["gateway", "source", "relay", "outbox"])
def test_a_claim_holds_only_once_the_file_has_come(scene, tmp_path, who):
    node = scene.gateway if who == "gateway" else scene.camera
    if who == "outbox":
        scene.file.original, scene.file.may_be_deleted = tmp_path / "gone", True
    elif who == "relay":
        node.log = "01234567 (from camera): has its receipt; freed 4 B\n"
    else:
        node.items = [ITEM]
    with pytest.raises(AssertionError, match=f"never came.*{who}"):
        scene.ledger.hear(node)
    scene.land()
    scene.ledger.hear(node)


def test_an_altered_file_and_one_in_the_bare_mount_point_are_noticed(scene):
    with pytest.raises(AssertionError, match="altered"):
        scene.land(data=b"date")
    scene.bare.append(".incoming")
    with pytest.raises(AssertionError, match="bare mount point"):
        scene.land()


def test_an_interruption_excuses_one_repeat_of_a_file_that_was_taken(scene):
    scene.land()
    scene.ledger.note_interruption()
    scene.land()
    assert scene.ledger.repeats.total() == 1
    with pytest.raises(AssertionError, match="came twice"):
        scene.land()


def test_an_interruption_excuses_no_repeat_of_a_file_that_is_still_there(scene):
    scene.land(taken=False)
    scene.ledger.note_interruption()
    with pytest.raises(AssertionError, match="while it lay in the inbox"):
        scene.land("file (2)")


def test_an_interruption_excuses_no_repeat_after_the_receipt(scene):
    scene.land()
    scene.ledger.note_interruption()
    scene.gateway.items = [ITEM]
    scene.ledger.hear(scene.gateway)
    scene.ledger.note_interruption()
    with pytest.raises(AssertionError, match="came twice"):
        scene.land()


@pytest.mark.parametrize("before_the_restart", [True, False])
def test_a_damaged_index_excuses_only_what_came_before_the_next_start(scene, before_the_restart):
    scene.ledger.note_index_damage(scene.gateway)
    if not before_the_restart:
        scene.gateway.process = object()
    scene.ledger.hear(scene.gateway)
    scene.land()
    if before_the_restart:
        scene.land()
    else:
        with pytest.raises(AssertionError, match="came twice"):
            scene.land()


def test_an_item_may_stay_unfinished_only_once_its_file_has_come_as_another(scene, tmp_path):
    scene.file.original = tmp_path
    scene.ledger.note_index_damage(scene.camera)
    scene.land()
    assert not scene.file.came_as_another_item
    scene.ledger.identify(ITEM | {"id": "fedcba9876543210"})
    assert scene.file.came_as_another_item
