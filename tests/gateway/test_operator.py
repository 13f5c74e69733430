"""What the operator's page claims, in Chromium at a phone's size, of fleets made by commands."""

import re
import time

import pytest
from playwright.sync_api import expect

from tests.daemons import Daemons, eventually, succeed
from tests.gateway.browser import ADDRESS, access_point, chromium, fits, phone, sign_in
from tests.world import content

DATE = r"\w+ \d+, \d{4}, \d+:\d\d"


class Site(Daemons):
    """No device meets the gateway, unless a test has it dial."""

    def run(self, *arguments):
        return succeed(*arguments, *self.gateway.state, cwd=self.root)

    def carry(self, *daemons):
        (stick := self.root / "stick").mkdir(exist_ok=True)
        for daemon in daemons:
            succeed("carry", stick, *daemon.state)

    def dialling(self, name, settings=""):
        (device := self.device(name)).folder.config.write_text(settings)
        device.start("--peer", self.gateway.address)
        eventually(lambda: self.report(name)["version"])
        return device

    def report(self, name):
        return self.gateway.ask("fleet", names=[name])["devices"][0]

    def show(self, view):
        self.page.evaluate("view => { location.hash = view }", view)
        return self.page.locator("main")

    def fit(self):
        assert fits(self.page)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with access_point(), chromium(tmp_path_factory.mktemp("home"), locale="en-US") as made:
        yield made


@pytest.fixture
def site(browser, tmp_path):
    with Site(tmp_path) as made, phone(browser) as made.page:
        sign_in(made.page, made.gateway.start("--http", f"{ADDRESS}:0"))
        yield made


def test_an_old_file_is_found_by_its_name_and_by_paging(site):
    page, (cam, bus) = site.page, (site.dialling(name) for name in ("cam", "bus"))
    cam.send("fox.txt", b"a fox")
    eventually(lambda: cam.states() == ["delivered"])
    (folder := site.root / "many").mkdir()
    for number in range(300):
        (folder / f"{number}.csv").write_text("1")
    succeed("send", folder, "--wait", *bus.state)
    expect(site.show("device/cam")).to_contain_text("cam / fox.txt")
    page.get_by_role("link", name="Files", exact=True).click()
    rows, seen = page.locator("#record li:has(bdi)"), []
    for _ in range(6):
        expect(rows).to_have_count(50)
        seen += rows.locator("bdi").all_inner_texts()
        page.get_by_role("link", name="Older files").click()
        expect(rows.first).not_to_contain_text(seen[-50])
    expect(rows).to_have_text([re.compile("fox.txt")])
    assert len(set(seen)) == 300
    page.get_by_role("link", name="Newest files").click()
    page.get_by_label("File name").press_sequentially("FOX")
    expect(rows).to_have_text([re.compile("fox.txt")])
    site.fit()


def test_a_replaced_card_is_not_heard_and_a_revoked_one_keeps_its_history(site):
    cam, owl = site.dialling("cam", 'min_free = "999TB"'), site.dialling("owl")
    for data in (b"first", b"second"):
        owl.send("owl.txt", data)
    eventually(lambda: owl.states() == ["delivered"] * 2)
    site.run("invite", "cam", "--replace", "--out", "new.invite")
    site.run("revoke", "owl", "--keep-files")
    view = site.show("device/cam")
    expect(view).to_contain_text("HeardReplaced, not heard yet")
    expect(view).to_contain_text(re.compile("Its earlier card.*min_free leaves no room"))
    assert (site.report("cam")["states"], cam.process.poll()) == (["never"], None)
    assert "replaced, not heard yet" in site.run("fleet")
    owl.send("late.txt", b"third")
    site.carry(owl, site.gateway)
    expect(site.show("device/owl")).to_contain_text(re.compile(r"revoked.*Heard\d+s ago.*Version"))
    expect(view).to_contain_text("owl / owl (2).txt")
    expect(view).to_contain_text(re.compile(r"owl \(revoked\) / late.txt.*from a revoked key"))
    site.fit()


def test_a_file_that_a_dead_card_left_unfinished_says_so_and_can_be_given_up(site):
    cam, stick = site.device("cam").start(), site.root / "small stick"
    cam.send("stuck.bin", content(2_000_000))
    stick.mkdir()
    succeed("carry", stick, "--size", "500kB", *cam.state)
    site.run("carry", stick)
    site.run("invite", "cam", "--replace", "--out", "new.invite")
    expect(view := site.show("today")).to_contain_text(re.compile("stuck.bin.*key is revoked"))
    site.run("cancel", *re.findall(r"packmule cancel (\w+)", view.inner_text()))
    expect(view).not_to_contain_text("stuck.bin")


def test_each_file_sent_down_shows_its_end_and_a_late_one_needs_attention(site):
    site.dialling("cam"), site.device("far")
    for name, options in {
        "arrives": "--to cam --wait",
        "expires": "--to far --deadline 1s --drop-late",
        "dropped": "--to far",
        "lingers": "--to far --deadline 1s",
    }.items():
        (site.root / name).write_text(name)
        site.run("send", name, *options.split())
    site.run("cancel", "dropped")
    for end in ("arrivesarrived on timeConfirmed", "expiresexpiredEnded", "droppedcancelledEnded"):
        expect(site.page.locator("#ended")).to_contain_text(re.compile(f"{end} {DATE}"))
    expect(site.page.locator("#needs")).to_contain_text(
        "1 file for devices is latelingers: not con"
    )
    expect(site.show("device/far")).to_contain_text("droppedcancelled")
    site.fit()


def test_time_on_a_stick_is_not_taken_for_none_and_a_late_file_is_said_to_have_arrived(site):
    cam, page = site.device("cam").start(), site.page
    cam.send("overdue.txt", b"1", 0.01)
    deadline_at_s = time.monotonic() + cam.send("fresh.txt", b"2", 3)["remaining_s"]
    site.carry(cam)
    time.sleep(max(deadline_at_s - time.monotonic(), 0) + 0.5)
    site.carry(site.gateway)
    rows = page.locator("#deliveries li")
    expect(rows.filter(has_text="overdue.txt")).to_contain_text("arrived late")
    # On a host with a synchronised clock, the gateway can tell.
    expect(rows.filter(has_text="fresh.txt")).to_contain_text(re.compile("unknown|arrived late"))
    expect(page.locator("#figures")).to_contain_text(re.compile("On time(unknown|0%)"))
    expect(page.locator("#figures")).to_contain_text("Devices well1 of 1")
    expect(page.locator("#needs")).to_have_text("No device needs you.")
    expect(site.show("device/cam")).to_contain_text("arrived since")


def test_files_that_are_late_at_a_camera_count_and_show_beside_its_other_problem(site):
    (outbox := site.root / "out").mkdir()
    cam, page = site.dialling("cam", f'outbox = "{outbox}"\noutbox_settle = "0.1s"'), site.page
    for number in range(2):
        (outbox / f"{number}.jpg").write_bytes(content(100, number))
    eventually(lambda: cam.states() == ["delivered"] * 2)
    cam.stop(), outbox.rename(site.root / "elsewhere"), outbox.write_text(""), cam.start()
    for number in range(5):
        cam.send(f"late-{number}.jpg", b"x", 0.01)
    succeed("carry", "--out", pack := site.root / "health.mule", "--only", "urgent", *cam.state)
    site.run("carry", pack)
    expect(page.locator("#figures")).to_contain_text("Delivered2On time28% 5 late at devices")
    expect(page.locator("#needs")).to_contain_text("1 device has files past their deadline")
    expect(page.locator("#needs")).to_contain_text("Someone must go there: check its drive")
    expect(site.show("devices/state:late")).to_contain_text("camproblem, late")
    site.fit()


def test_a_new_fleet_is_told_the_next_commands_and_which_gap_is_assumed(site):
    site.run("invite", *(f"cam-{number}" for number in range(30)))
    needs = site.page.locator("#needs")
    expect(needs).to_contain_text("30 devices have not been heard yet")
    assert {"packmule join NAME.invite", "packmule carry DIR"} < {
        *needs.locator("code").all_inner_texts()
    }
    site.carry(site.device("once").start(), site.gateway)
    expect(site.show("device/once")).to_contain_text("Assumed gap7d")
    assert "a gap of 7d is assumed" in site.run("fleet", "once")
    assert "ferry" not in site.page.content()
    site.fit()
