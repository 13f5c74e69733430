"""A group that every user is in, as `staff` is on macOS, gets nothing of a node."""

import grp
import os
import pwd

import pytest

from agent.host.state_folder import StateFolder
from agent.members import enrolment
from tests.rig import need_root, require


@pytest.fixture
def users():
    need_root()
    gid = next((group.gr_gid for group in grp.getgrall() if group.gr_name == "users"), None)
    require(gid, "needs a group named users")
    return gid


def modes(*paths):
    return [path.stat().st_mode & 0o777 for path in paths]


def inherit(folder, gid):
    """New files take the folder's group, as they always do on macOS."""
    os.chown(folder, -1, gid)
    folder.chmod(0o2750)


@pytest.mark.parametrize("upgraded", [False, True])
def test_a_shared_group_gets_neither_socket_nor_token_nor_folder(daemons, users, upgraded):
    folder = daemons.gateway.folder
    inherit(folder.path, users)
    if upgraded:
        folder.http_token.write_text("a" * 32)
        folder.http_token.chmod(0o640)
    daemons.gateway.start("--http", "0")
    assert folder.socket.stat().st_gid == users
    assert modes(folder.socket, folder.http_token, folder.path) == [0o600, 0o600, 0o700]


def test_a_group_that_was_chosen_for_the_node_keeps_all_three(daemons):
    need_root()
    inherit((folder := daemons.gateway.folder).path, 54322)
    daemons.gateway.start("--http", "0")
    assert modes(folder.socket, folder.http_token, folder.path) == [0o660, 0o640, 0o750]


def test_a_new_folder_is_closed_to_a_shared_group_before_any_daemon_runs(tmp_path, users):
    inherit(tmp_path, users)
    enrolment.init(folder := StateFolder(tmp_path / "node"), "gateway")
    assert modes(folder.path) == [0o700]


@pytest.mark.parametrize(
    ("group", "primary_of", "listed", "mode"),
    [
        ("ann", ["ann"], True, 0o750),
        ("packmule", ["packmule"], True, 0o750),
        ("packmule", ["packmule", "camera"], True, 0o750),
        ("field-team", [], True, 0o750),
        ("staff", [], True, 0o700),
        ("ann", ["ann", "bob"], True, 0o700),
        ("students", ["bob"], True, 0o700),
        ("domain users", ["ann"], False, 0o700),  # a directory service lists nobody
    ],
)
def test_which_groups_are_shared(tmp_path, monkeypatch, group, primary_of, listed, mode):
    gid = tmp_path.stat().st_gid
    accounts = [pwd.struct_passwd((name, "", 1, gid, "", "", "")) for name in primary_of]
    monkeypatch.setattr(grp, "getgrgid", lambda _: grp.struct_group((group, "", gid, [])))
    monkeypatch.setattr(pwd, "getpwall", lambda: accounts if listed else [])
    monkeypatch.setattr(pwd, "getpwuid", lambda _: dict(enumerate(accounts))[0])
    (tmp_path / "node").mkdir()
    (tmp_path / "node").chmod(0o750)
    enrolment.init(StateFolder(tmp_path / "node"), "gateway")
    assert modes(tmp_path / "node") == [mode]
