import errno
import hashlib
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base.errors import PackmuleError
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.inbox import publishing
from agent.inbox.folder import Inbox
from agent.inbox.names import first_free
from agent.inbox.publishing import Move
from agent.security.envelope import File
from tests.world import content

pytestmark = pytest.mark.disk


def publish(inbox, name, data=b"new"):
    staged = inbox.staging() / "staged"
    staged.write_bytes(data)
    path = publishing.publish(inbox.path, [Move(staged, "sender", name)], lambda paths: paths)[
        staged
    ]
    assert path.read_bytes() == data
    assert not staged.exists()
    return str(path.relative_to(inbox.path / "sender"))


def inbox_at(path):
    (folder := StateFolder(path.parent / "state")).payload.mkdir(parents=True, exist_ok=True)
    return Inbox(path, folder)


@pytest.fixture
def inbox(tmp_path):
    return inbox_at(tmp_path / "inbox")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("relevé d'été 2.txt", "relevé d'été 2.txt"),
        ("photos/day 1/a.jpg", "photos/day 1/a.jpg"),
        ("../../outside", "outside"),
        ("/tmp/outside", "tmp/outside"),
        ("a/../../other/b", "a/other/b"),
        ("..\\..\\outside", "..%5C..%5Coutside"),
        ("..", "unnamed"),
        ("nul\0and\nline\x1b[2J", "nul%00and%0Aline%1B[2J"),
        ("é" * 400 + ".txt", "é" * 89 + "~fc377241~" + "é" * 31 + ".txt"),
    ],
)
def test_names(inbox, name, expected):
    assert publish(inbox, name) == expected


@pytest.mark.parametrize(
    "lacking", [(), ["_rename_exclusively"], ["_rename_exclusively", "_relink"]]
)
def test_nothing_is_overwritten(inbox, monkeypatch, lacking):
    for call in lacking:
        monkeypatch.setattr(disk, call, lambda *_: False)
    names = [publish(inbox, "log.tar.gz", bytes([n])) for n in range(3)]
    assert names == ["log.tar.gz", "log (2).tar.gz", "log (3).tar.gz"]

    def someone_is_quicker(paths):
        if paths[staged].name == "race":
            paths[staged].write_bytes(b"theirs")
        return paths

    (staged := inbox.staging() / "staged").write_bytes(b"ours")
    path = publishing.publish(inbox.path, [Move(staged, "sender", "race")], someone_is_quicker)[
        staged
    ]
    assert (path.name, path.with_name("race").read_bytes()) == ("race (2)", b"theirs")


def test_files_and_folders_of_one_name_step_around_each_other(inbox):
    names = [publish(inbox, name) for name in ("a", "a/b", "a/c", "d/e", "d")]
    assert names == ["a", "a (2)/b", "a (2)/c", "d/e", "d (2)"]


def test_links_are_not_followed(inbox, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (inbox.path / "sender").mkdir()
    (inbox.path / "sender/door").symlink_to(outside)
    (inbox.path / "sender/trap").symlink_to(outside / "target")
    assert [publish(inbox, "door/x"), publish(inbox, "trap")] == ["door (2)/x", "trap (2)"]
    assert not list(outside.iterdir())


@given(
    st.lists(st.sampled_from(["/", "..", ".", "\\", "a" * 200]) | st.text(max_size=4), max_size=5)
)
@pytest.mark.slow
def test_any_name_lands_in_the_senders_folder(tmp_path, fragments):
    inbox = inbox_at(tmp_path / "inbox")
    path = inbox.path / "sender" / publish(inbox, "".join(fragments))
    assert path.resolve().is_relative_to((inbox.path / "sender").resolve())


def test_an_unusable_inbox_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(PackmuleError, match=r"cannot use .*file as the inbox"):
        inbox_at(tmp_path / "file")


@pytest.mark.parametrize("size_bytes", [0, 1, 4096, 3 * disk.FLUSH_BYTES, 3 * disk.FLUSH_BYTES + 5])
@pytest.mark.parametrize("direct_reads", ["whole", "short", "refused"])
def test_a_file_is_known_by_every_byte(inbox, monkeypatch, size_bytes, direct_reads):
    def preadv(fd, buffers, offset):
        if direct_reads == "refused":
            raise OSError(errno.EINVAL, "Invalid argument")
        return real(fd, [buffers[0][:4096]] if direct_reads == "short" else buffers, offset)

    real = os.preadv
    monkeypatch.setattr(os, "preadv", preadv)
    (path := inbox.path / "file").write_bytes(data := content(size_bytes))
    assert inbox.read_back(path, File("", size_bytes, hashlib.sha256(data).digest()))
    altered = File("", size_bytes, hashlib.sha256(data[:-1] + b"?").digest())
    assert not inbox.read_back(path, altered)


def test_the_nth_file_of_one_name_takes_few_looks():
    taken, looks = {"a.txt", *(f"a ({n}).txt" for n in range(2, 100_000))}, []
    assert first_free("a.txt", lambda n: looks.append(n) or n in taken) == "a (100000).txt"
    assert len(looks) < 40


@given(st.sets(st.integers(1, 70) | st.integers(0, 40).map(lambda power: 2**power)))
def test_whatever_names_are_taken_a_free_one_is_found(numbers):
    taken = {"a" if n == 1 else f"a ({n})" for n in numbers}
    assert first_free("a", taken.__contains__) not in taken
