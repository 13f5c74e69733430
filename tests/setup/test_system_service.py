"""What root does for the system's service, whose user can change all that is in its folder."""

import re
from pathlib import Path

import pytest

from tests.setup.host import CONFIG, PACKMULE, STATE, UNIT, empty_host


@pytest.fixture
def host():
    with empty_host() as made:
        made.sh(f"{PACKMULE} init --state {STATE}")
        yield made


def test_what_root_asks_for_is_made_and_opened_and_the_settings_stay_roots(host):
    host.install('inbox = "/home/bob/my inbox"\noutbox = "outbox"')
    assert host.stat("/home/bob/my inbox") == "packmule:packmule 750"
    assert host.stat(f"{STATE}/outbox") == "packmule:packmule 2770"
    assert host.stat(f"{STATE}/identity.pem") == "packmule:packmule 600"
    assert host.openings() == ["ProtectHome=tmpfs", 'BindPaths="-/home/bob/my inbox"']
    host.sh(f"chmod 600 {CONFIG}; umask 077; echo word >{STATE}/password")
    host.install('inbox = "/srv/in"\nmqtt_password_file = "password"')
    assert (host.stat("/srv/in"), host.stat(CONFIG)) == (
        "packmule:packmule 750",
        "root:packmule 640",
    )
    assert host.openings() == ["BindPaths=-/srv/in"]
    host.as_the_service("cat password config.toml; touch /srv/in/file")


def test_a_users_own_node_moves_in_with_its_settings(host):
    host.sh(f"echo 'inbox = \"/srv/in\"' >{CONFIG}; chmod 664 {CONFIG}; chown -R bob:bob {STATE}")
    host.install(prefix="SUDO_UID=1000")
    assert host.openings() == ["BindPaths=-/srv/in"]
    assert host.stat(f"{STATE}/identity.pem") == "packmule:packmule 600"
    assert host.stat(CONFIG) == "root:packmule 644"


def test_settings_that_the_service_wrote_get_nothing_made_or_opened(host):
    host.install("")
    host.service_writes(f'inbox = "{UNIT}.d"\noutbox = "/home/bob"\nhook = "/home/bob/key"')
    for _ in range(2):  # the first run must not have made them root's
        said = host.install()
        assert (host.stat(f"{UNIT}.d"), host.openings()) == ("", [])
        assert f"chown -h root {CONFIG}" in said


@pytest.mark.parametrize(
    "plant",
    [
        "chmod 666 $file; mv $file config.toml",
        "chown :packmule $file; chmod 664 $file; mv $file config.toml",
        "ln -sf $file config.toml",
        "ln -f $file config.toml",
    ],
)
def test_a_file_of_roots_is_not_enough(host, plant):
    host.install("")
    host.sh(f"cd {STATE}; file=/var/lib/other; echo 'inbox = \"/srv/in\"' >$file; {plant}")
    host.install()
    assert (host.stat("/srv/in"), host.openings()) == ("", [])


def test_an_earlier_installation_keeps_its_openings_and_gets_more_once_root_vouches(host):
    host.sh("mkdir /home/bob/photos; chown bob /home/bob/photos")
    host.install(settings := 'outbox = "/home/bob/photos"\nhook = "/home/bob/run"\n')
    before = host.openings()
    host.sh(f"chown packmule {CONFIG}")  # as the first release left it
    assert "chown" not in host.install()
    assert (host.openings(), len(before)) == (before, 3)
    host.install(settings + 'inbox = "/srv/in"')
    assert host.openings() == before
    host.sh(f"chown -h root {CONFIG}")
    host.install()
    assert "BindPaths=-/srv/in" in host.openings()


def test_a_folder_that_root_gave_to_the_service_is_opened_but_none_that_it_took(host):
    host.install("")
    host.sh("install -d -o packmule /srv/given; install -d -m 1777 /srv/public")
    host.as_the_service("mkdir /srv/public/taken")
    host.service_writes('inbox = "/srv/given"\noutbox = "/srv/public/taken"')
    host.install()
    assert host.openings() == ["BindPaths=-/srv/given"]


@pytest.mark.parametrize("outbox", ["sub/out", "/srv/in/sub/out", "/srv/alias/sub/out"])
def test_root_follows_no_link_of_the_services_even_for_its_own_settings(host, outbox):
    host.install(settings := 'inbox = "/srv/in"\n')
    host.sh("ln -s in /srv/alias")
    host.as_the_service("ln -s /etc/systemd sub; ln -s /etc/systemd /srv/in/sub")
    host.install(f'{settings}outbox = "{outbox}"')
    assert (host.stat("/etc/systemd/out"), host.openings()) == ("", ["BindPaths=-/srv/in"])


def test_a_path_cannot_add_a_line_to_the_unit(host):
    host.install('inbox = "/srv/in\\rUser=root\\r#"')
    assert re.findall(r"(?m)^User=.*", host.sh(f"cat {UNIT}")) == ["User=packmule"]


def test_only_the_nodes_own_files_are_given_to_the_service(host):
    host.install('outbox = "outbox"')
    host.sh(
        f"cd {STATE}; umask 077; mkdir /var/lib/folder; "
        "touch /var/lib/linked /var/lib/folder/file outbox/roots outbox/bobs made-by-root; "
        "chown bob outbox/bobs; ln /var/lib/linked hard"
    )
    host.as_the_service("mv outbox/bobs .; ln -s /var/lib/folder soft; mkfifo pipe")
    host.install()
    others = "../linked", "../folder", "../folder/file", "outbox/roots", "bobs", "made-by-root"
    owners = [host.stat(f"{STATE}/{name}").partition(":")[0] for name in others]
    assert owners == ["root", "root", "root", "root", "bob", "packmule"]


@pytest.mark.parametrize("inbox", ["/mnt/usb/inbox", "/srv/disk/inbox", "/media/bob/STICK"])
def test_no_folder_is_made_where_a_drive_belongs(host, inbox):
    host.sh("mkdir -p /mnt/usb /srv/disk /media/bob/OTHER")
    assert "install -d" in host.install(f'inbox = "{inbox}"')
    assert host.stat(inbox) == ""
    host.sh(f"mount -t tmpfs -o mode=755 none {Path(inbox).parent}")
    host.install()
    assert host.stat(inbox) == "packmule:packmule 750"


def test_an_upgrade_with_the_drive_away_leaves_the_mount_point_bare(host):
    host.sh("mkdir /srv/disk; touch /srv/disk/stray; mount -t tmpfs -o mode=755 none /srv/disk")
    host.install('inbox = "/srv/disk/inbox"')
    host.sh("umount /srv/disk")
    host.install()
    assert (host.stat("/srv/disk/inbox"), host.openings()) == ("", ["BindPaths=-/srv/disk/inbox"])


def test_a_bare_mount_point_in_the_state_folder_stays_roots(host):
    host.install("")
    host.sh(f"mkdir {STATE}/inbox")
    host.install()
    assert host.stat(f"{STATE}/inbox") == "root:root 755"
