"""The hook, root's half of an upgrade, and going back. `make install-test` has the real bundle."""

import hashlib
import io
import json
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from agent.base.errors import PackmuleError
from agent.host.state_folder import StateFolder
from agent.setup.upgrade import upgrades
from tests.daemons import eventually
from tests.setup.host import CONFIG, PACKMULE, STATE, empty_host

TOP, REQUEST = "/opt/packmule", f"{STATE}/upgrade-request"
BUNDLE = f"{STATE}/inbox/packmule-aarch64.tar.gz"
TAKE = f"{PACKMULE} service take-upgrade"
# Many requests in one process, to save its start.
SERVE = """
import sys
from agent.setup.upgrade import upgrader
from agent.host.state_folder import SYSTEM_FOLDER, StateFolder
for request in sys.stdin:
    (file := SYSTEM_FOLDER / "upgrade-request").write_text(request)
    upgrader.serve(StateFolder(SYSTEM_FOLDER))
    assert not file.exists()
"""
PYTHON = PACKMULE.split()[0]


def bundle(installer, files=("install.sh", "go-back.sh")):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        for name in files:
            member = tarfile.TarInfo(f"packmule-aarch64/{name}")
            member.size = len(installer)
            archive.addfile(member, io.BytesIO(installer.encode()))
    return packed.getvalue()


def put(host, path, data):
    (host.root / path[1:]).write_bytes(data)
    return hashlib.sha256(data).hexdigest()


@pytest.fixture
def host():
    with empty_host() as made:
        made.sh(
            f"mkdir -p {TOP} /etc/systemd/system; install -d -o 900 -g 900 {STATE} {STATE}/inbox; "
            "touch /etc/systemd/system/packmule-upgrade.path"
        )
        yield made


def test_the_hook_waits_for_root_and_a_second_run_reads_the_same_result(host):
    sha256 = put(
        host, BUNDLE, bundle("id -u >>/srv/ran; echo one; echo install.sh: no room; false")
    )
    hook = f"! {PACKMULE} service upgrade {BUNDLE} {'a' * 32} {sha256} 2>&1"
    with ThreadPoolExecutor() as pool:
        said = pool.submit(host.sh, hook, 900, timeout=60)
        eventually((host.root / REQUEST[1:]).exists)
        assert not said.done()
        host.sh(TAKE)
        assert said.result() == host.sh(hook, 900) == "packmule: the upgrade failed: no room\n"
    assert host.sh(f"cat /srv/ran; ls {STATE}/inbox; ls {TOP}").split() == ["0", "upgrades"]


def test_root_runs_only_a_bundle_that_the_service_could_read_and_that_is_as_delivered(host):
    sha256 = put(host, "/srv/private", good := bundle("echo ran >>/srv/ran; echo 9.9 is in"))
    put(host, BUNDLE, good)
    host.sh(
        f"chmod 600 /srv/private; mkdir {TOP}/upgrades; printf xxx >{TOP}/upgrades/{7:08}.tries"
    )
    host.as_the_service(f"ln -s {BUNDLE} link; ln -s /srv way; mkfifo pipe")
    cases = [
        (f"{STATE}/link", sha256, "failed: cannot read link"),
        (f"{STATE}/way/private", sha256, "failed: cannot read private: Permission denied"),
        (f"{STATE}/pipe", sha256, "failed: pipe is not a plain file"),
        (f"{STATE}/inbox", sha256, "failed: inbox is not a plain file"),
        (BUNDLE, "0" * 64, "has changed since it was delivered"),
        ("/srv/text", put(host, "/srv/text", b"words"), "failed: text cannot be unpacked"),
        ("/srv/old", put(host, "/srv/old", bundle("true", ["install.sh"])), "or is too old"),
        (BUNDLE, sha256, "failed: it was cut short 3 times"),
        (BUNDLE, sha256, "installed: 9.9 is in"),
    ]
    requests = [{"path": c[0], "item": f"{n:08}", "sha256": c[1]} for n, c in enumerate(cases)]
    host.sh(f"{PYTHON} -c '{SERVE}'", input="\n".join(map(json.dumps, [*requests, requests[-1]])))
    for number, (*_, expected) in enumerate(cases):
        assert expected in (host.root / f"{TOP[1:]}/upgrades/{number:08}").read_text()
    assert host.sh("cat /srv/ran") == "ran\n"


@pytest.mark.parametrize("item", ["../../etc/x", "", 5, None])
def test_a_request_cannot_choose_where_root_writes(item):
    with pytest.raises(PackmuleError, match=r"not an item's id|garbled"):
        upgrades.UpgradeRequest.parse(json.dumps({"path": "/a", "item": item, "sha256": "0" * 64}))


def test_only_a_bundle_is_taken_for_one():
    names = (
        "packmule-aarch64.tar.gz",
        "packmule-aarch64 (2).tar.gz",
        "logs.tar.gz",
        "packmule-a.txt",
    )
    assert [upgrades.is_bundle(Path(name)) for name in names] == [True, True, False, False]


def test_the_hook_is_added_only_to_roots_settings_and_replaces_no_other(tmp_path):
    config = (folder := StateFolder(tmp_path)).config
    config.write_text('quota = "1GB" # no end of line', "utf-16")
    config.chmod(0o666)
    assert "add this" in upgrades.set_hook(folder)[0]
    config.chmod(0o644)
    assert upgrades.set_hook(folder) == upgrades.set_hook(folder) == []
    assert config.read_text().count("hook = ") == config.read_text().count("1GB") == 1
    config.write_text('hook = "mine"')
    assert "your hook mine must run" in upgrades.set_hook(folder)[0]


def test_an_installer_that_dies_after_the_store_has_changed_its_format_is_undone(host, daemons):
    newer = "import sqlite3; sqlite3.connect('store.db').execute('PRAGMA user_version = 200')"
    put(host, f"{STATE}/identity.pem", daemons.device("cam").folder.identity.read_bytes())
    put(host, "/srv/newer.py", newer.encode())
    host.as_the_service(f'{PYTHON} -c "{newer.replace("200", "1")}"')
    host.sh(
        f"cd {TOP}; mkdir -p a/bin b; ln -s a current; cp /run/project/deploy/*.sh a; "
        f"touch {CONFIG}; "
        f"printf '#!/bin/sh\\nexec {PYTHON} \"$@\"' >a/bin/python; chmod +x a/bin/python"
    )
    before = (index := host.root / STATE[1:] / "store.db").read_bytes()
    installer = (
        f". {TOP}/a/slots.sh; point fallback a; save_index; point current b; "
        f"in_state '{PYTHON} /srv/newer.py'; kill -9 $$"
    )
    request = {"path": BUNDLE, "item": "a" * 32, "sha256": put(host, BUNDLE, bundle(installer))}
    put(host, REQUEST, json.dumps(request).encode())
    assert "failed: the installer was killed" in host.sh(TAKE)
    assert host.sh(f"cd {TOP}; readlink current; ls").split() == [
        "a",
        "a",
        "current",
        "lock",
        "upgrades",
    ]
    assert (index.read_bytes(), host.stat(f"{STATE}/store.db")) == (before, "packmule:packmule 600")
    assert host.sh(f"ls {STATE}").split() == ["config.toml", "identity.pem", "inbox", "store.db"]
