"""Enrolling many devices, replacing one, and sending to them, as an operator does."""

import json

import packmule
import pytest

from tests.daemons import Daemon, eventually, fail, succeed
from tests.world import files_in


def test_many_invites_at_once_or_none(daemons, tmp_path):
    state, out = daemons.gateway.state, tmp_path / "invites"
    for names, said in ((("a", "b", "A"), "given twice"), (("a", "b/c"), "cannot be a node's")):
        assert said in fail("invite", *names, "--out", out, *state)
    assert "already has a node named gateway" in fail(
        "invite", "a", "gateway", "--out", out, *state
    )
    report = json.loads(succeed("invite", "a", "b", "--out", out, "--json", *state))
    assert [each["path"] for each in report["invites"]] == [f"{out}/{n}.invite" for n in "ab"]
    succeed("invite", "c", "--out", out, *state)
    assert sorted(path.name for path in out.iterdir()) == ["a.invite", "b.invite", "c.invite"]
    assert "did you mean" in fail("invite", "aa", "--replace", "--out", out, *state)
    said = succeed("revoke", "a", *state)
    assert "are discarded" in said and "--keep-files" in said
    assert "a (revoked)" in succeed("revoke", "a", "--keep-files", *state)
    succeed("revoke", "a", *state)
    assert "for good" in fail("revoke", "a", "--keep-files", *state)


def test_a_successor_has_the_name_the_folder_and_the_files_that_were_due(daemons, tmp_path):
    gateway, old = daemons.gateway.launch(), daemons.device("cam")
    (file := tmp_path / "plan.txt").write_text("plan")
    assert "did you mean 'cam'" in fail("send", file, "--to", "cma", *gateway.state)
    assert "not both" in fail("send", file, "--to", "cam", "--to-all", *gateway.state)
    client = packmule.Client(gateway.wait_until_up().folder.path)
    item = client.send(file, to="cam", deadline="1h")
    succeed("invite", "CAM", "--replace", "--out", tmp_path / "new.invite", *gateway.state)
    daemons.all.append(new := Daemon(tmp_path / "new", ("agent",)))
    succeed("join", tmp_path / "new.invite", *new.state)
    old.start("--peer", gateway.address).send("old", b"old")
    eventually(lambda: "refused cam: it is revoked" in gateway.log)
    with pytest.raises(packmule.PackmuleError, match="only the collector"):
        packmule.Client(old.folder.path).send(b"x", name="x", to_all=True)
    new.folder.config.write_text(f'hook = ["cp", "{{path}}", "{tmp_path}/hooked"]')
    new.start("--peer", gateway.address, "--inbox", tmp_path / "in").send("new", b"new")
    assert client.wait(item, 60).delivered_to == ("cam",)
    assert files_in(tmp_path / "in") == {"gateway/plan.txt": b"plan"}
    eventually((tmp_path / "hooked").exists)
    assert eventually(lambda: files_in(daemons.inbox)) == {"cam/new": b"new"}
