"""Field case 67: on macOS, some drives and shares lack the call for a full sync."""

import errno
import fcntl
import os

import pytest

from agent.host import disk


@pytest.fixture
def full_sync_fails(monkeypatch):
    def failing(code):
        def call(*_):
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", call)
        monkeypatch.setattr(os, "fsync", (synced := []).append)
        return synced

    return failing


@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.ENOTTY])
def test_a_drive_that_lacks_a_full_sync_gets_an_ordinary_one(full_sync_fails, code):
    synced = full_sync_fails(code)
    disk.sync(7)
    assert synced == [7]


def test_a_full_sync_that_fails_is_not_passed_over(full_sync_fails):
    full_sync_fails(errno.EIO)
    with pytest.raises(OSError, match="Input/output"):
        disk.sync(7)
