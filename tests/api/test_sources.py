import os

import pytest

from agent.api.client import MAX_CHUNK_BYTES
from agent.api.sending import send_all
from agent.api.sources import LocalFile, collect, single
from agent.base.errors import PackmuleError
from tests.daemons import eventually
from tests.world import content

DATA = content(3 * MAX_CHUNK_BYTES)


def read_while(tmp_path, change):
    (path := tmp_path / "file").write_bytes(DATA)
    os.utime(path, (0, 0))
    first = next(chunks := single(path).chunks())
    with path.open("r+b") as file:
        change(file)
    return first + b"".join(chunks)


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file.write(content(len(DATA), seed=1)),
        lambda file: file.write(content(len(DATA) + 1, seed=1)),
        lambda file: file.truncate(100),
    ],
)
def test_a_mix_of_two_versions_is_not_sent(tmp_path, change):
    with pytest.raises(PackmuleError, match="file changed while it was read"):
        read_while(tmp_path, change)


def test_a_file_that_only_grows_is_sent(tmp_path):
    assert read_while(tmp_path, lambda file: file.write(DATA + b"more")) == DATA + b"more"


def test_a_changing_file_keeps_no_other_back(daemons, tmp_path, monkeypatch):
    device, chunks = daemons.device("device").start(), LocalFile.chunks
    (folder := tmp_path / "data").mkdir()
    for name in "abc":
        (folder / name).write_bytes(DATA)

    def rewriting(source):
        for chunk in chunks(source):
            yield chunk
            (folder / "b").write_bytes(os.urandom(len(DATA)))

    monkeypatch.setattr(LocalFile, "chunks", rewriting)
    with pytest.raises(PackmuleError, match="b changed while it was read"):
        list(send_all(device.folder, collect([str(folder)])[0], None))
    assert sorted(item["name"] for item in device.ask("status")["items"]) == ["data/a", "data/c"]
    eventually(lambda: len(list(device.folder.payload.iterdir())) == 2)
