"""What the ranger's page claims, in Chromium at a phone's size. No file may stay behind unsaid."""

import re
import socket
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.daemons import Daemons, eventually, succeed
from tests.gateway.browser import (
    ADDRESS,
    PHONE,
    access_point,
    chromium,
    fits,
    phone,
    tap_hand_in,
    tap_take,
)
from tests.world import content

OUR_WORDS = re.compile(r"\b(items?|pieces?|parts?|nodes?|receipts?|fleets?)\b", re.IGNORECASE)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    home, root = (tmp_path_factory.mktemp(name) for name in ("home", "site"))
    with access_point(), Daemons(root) as site, chromium(home) as site.browser:
        site.home = home
        with_page(site.gateway)
        site.token = site.gateway.json("pass", "anna")["pass"]
        yield site


def with_page(daemon, *options):
    daemon.folder.config.write_text(f'carrier_page = "{ADDRESS}:0"\n')
    daemon.start(*options)
    daemon.page = "http://{}/".format(
        *eventually(lambda: re.findall(r"page is on (\S+)", daemon.log))
    )
    return daemon


class Ranger:
    def __init__(self, site, page, name):
        self.site, self.page, self.name = site, page, name
        self.cam, self.next = with_page(site.device(name)), page.locator("#next")
        self._recorded = 0

    def record(self, files, size_bytes=2_000_000):
        (folder := self.site.root / f"{self.name}-{self._recorded}").mkdir()
        for number in range(self._recorded, self._recorded + files):
            (folder / f"{number}.jpg").write_bytes(content(size_bytes, number))
        self._recorded += files
        succeed("send", *folder.iterdir(), *self.cam.state)

    def go_to(self, daemon):
        self.page.goto(f"{daemon.page}?pass={self.site.token}")

    def take(self, size, then):
        pack = tap_take(self.page, self.site.home, size)
        self.reads(self.next, then)
        return pack

    def hand_in(self, *packs, then):
        self.reads(tap_hand_in(self.page, *packs), then)

    def reads(self, place, words):
        expect(place).to_contain_text(words)
        assert place.bounding_box()["y"] < PHONE["height"] / 2 and fits(self.page)
        assert not OUR_WORDS.search(self.page.locator("main").text_content())

    @property
    def arrived(self):
        return len(list((self.site.inbox / self.name).iterdir()))


@pytest.fixture
def ranger(site):
    with phone(site.browser) as page:
        made = Ranger(site, page, f"cam-{len(site.all)}")
        yield made
        made.cam.kill()


def begin_download(ranger, path, read_bytes):
    """As a browser does whose download is cancelled: it reads some, and closes."""
    address = urlsplit(ranger.cam.page)
    with socket.create_connection((address.hostname, address.port)) as connection:
        head = f"GET /{path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ranger.site.token}"
        connection.sendall(f"{head}\r\n\r\n".encode())
        assert len(connection.recv(read_bytes, socket.MSG_WAITALL)) == read_bytes


@pytest.mark.parametrize("unread_bytes", [14_000_000, 20_000], ids=["early", "at its very end"])
def test_a_download_that_is_cancelled_does_not_count(ranger, unread_bytes):
    ranger.record(10)
    ranger.go_to(ranger.cam)
    page = ranger.page
    page.route("**/packs/*", lambda route: route.fulfill(status=204))
    page.get_by_label("At most").select_option("15MB")
    page.get_by_role("button", name="Take").click()
    link = page.locator("#take a").get_attribute("href")
    begin_download(ranger, link, 14_950_000 - unread_bytes)
    ranger.reads(ranger.next, "The download did not finishLeft to take: 10 files")
    page.unroute("**/packs/*")
    packs = ranger.take("15MB", "Take another pack"), ranger.take("15MB", "That is all")
    ranger.go_to(ranger.site.gateway)
    ranger.hand_in(*packs, then="Delivered 10 files")
    assert ranger.arrived == 10


def test_a_reload_while_it_packs_loses_nothing(ranger):
    ranger.record(10)
    ranger.go_to(ranger.cam)
    cookies = "; ".join(f"{c['name']}={c['value']}" for c in ranger.site.browser.cookies())
    address, form = urlsplit(ranger.cam.page), "size=15MB&files=rest"
    head = f"POST /take HTTP/1.1\r\nHost: x\r\nAccept: text/html\r\nCookie: {cookies}\r\n"
    head += f"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: {len(form)}"
    with socket.create_connection((address.hostname, address.port)) as given_up:
        given_up.sendall(f"{head}\r\n\r\n{form}".encode())
        eventually(lambda: "left a pack" in ranger.cam.log)
    first = tap_take(ranger.page, ranger.site.home, "15MB")
    ranger.reads(ranger.next, "Take another pack")
    packs = first, ranger.take("15MB", "That is all")
    ranger.go_to(ranger.site.gateway)
    ranger.hand_in(*packs, then="Delivered 10 files")


def test_after_a_whole_round_new_files_are_counted_and_each_phone_is_told_what_it_lacks(ranger):
    ranger.record(10)
    ranger.go_to(ranger.cam)
    ranger.reads(ranger.next, "First, hand in your return pack")
    pack = ranger.take("100MB", "That is all")
    ranger.go_to(ranger.site.gateway)
    ranger.hand_in(pack, then="You may delete this pack")
    back = ranger.take("4MB", "Hand in the return pack at each device")
    ranger.record(20)
    ranger.go_to(ranger.cam)
    ranger.hand_in(back, then="Keep it for the other devices")
    ranger.take("15MB", "Left to take: 13 files, about 25")
    ranger.site.browser.clear_cookies()  # it is now another phone, with the same pass
    ranger.go_to(ranger.cam)
    ranger.take("15MB", re.compile("Left to take: 1[34] files, about 25"))


def test_half_a_pack_and_a_photo_are_named_for_what_they_are(ranger, tmp_path):
    ranger.record(4, 100_000)
    ranger.go_to(ranger.cam)
    whole = ranger.take("15MB", "That is all").read_bytes()
    ranger.go_to(ranger.site.gateway)
    between_files = whole.rindex(whole[:8], 0, len(whole) // 2)
    for name, data in {"a": whole[:between_files], "b": whole[: len(whole) // 2]}.items():
        (half := tmp_path / f"{name}.mule.txt").write_bytes(data)
        tap_hand_in(ranger.page, half)
        row = ranger.page.locator("#answer li", has_text=half.name)
        ranger.reads(row, re.compile("This pack is incomplete.*device still has its files"))
    (photo := tmp_path / "holiday.jpg").write_bytes(content(5000))
    ranger.hand_in(photo, then="This is not a pack")


def test_a_pack_at_the_wrong_place_is_to_be_kept(ranger):
    ranger.record(1, 1000)
    ranger.go_to(ranger.cam)
    pack = ranger.take("15MB", "That is all")
    ranger.hand_in(pack, then="Keep it, and hand it in at the gateway")
    assert "Delivered" not in ranger.page.content()
    ranger.go_to(ranger.site.gateway)
    ranger.hand_in(ranger.take("4MB", "That is all"), then="Keep it, and hand it in at each device")


def test_a_pack_whose_files_are_refused_is_to_be_kept_and_new_orders_need_a_new_pack(ranger):
    gateway = ranger.site.gateway
    ranger.record(1, 1000)
    ranger.go_to(ranger.cam)
    pack = ranger.take("15MB", "That is all")
    ranger.go_to(gateway)
    for order in (("configure", ranger.name, "quota=1GB"), ("revoke", ranger.name)):
        ranger.take("4MB", "That is all")
        succeed(*order, *gateway.state)
        ranger.go_to(gateway)
        ranger.reads(ranger.next, "Take another pack")
    ranger.hand_in(pack, then=re.compile("files were refused.*Keep this pack"))
    succeed("revoke", ranger.name, "--keep-files", *gateway.state)
    ranger.hand_in(pack, then="Delivered 1 file")


def test_a_second_pack_keeps_the_size_and_the_link_and_only_new_files_count(ranger):
    ranger.record(10)
    ranger.go_to(ranger.cam)
    page, first = ranger.page, ranger.take("15MB", "Left to take: 3 files")
    expect(page.get_by_label("At most")).to_have_value("15MB")
    second = ranger.take("15MB", "That is all")
    assert second.stat().st_size < 5_200_000
    assert page.locator("#take a").all_inner_texts() == [second.name, first.name]
    page.get_by_text("Is a pack missing").click()
    page.get_by_role("button", name="Start over").click()
    ranger.reads(ranger.next, re.compile("Left to take: [34] files"))
    (again,) = page.locator("#take a").all_inner_texts()
    ranger.go_to(ranger.site.gateway)
    ranger.hand_in(first, then="Delivered 7 files")
    ranger.hand_in(first, then="It had no new files")
    ranger.hand_in(second, first, then="Delivered 10 files")
    assert again != first.name and ranger.arrived == 10


def test_a_link_that_has_gone_has_a_way_on(ranger):
    ranger.go_to(ranger.cam)
    assert ranger.page.goto(f"{ranger.cam.page}packs/cam-00000000.mule.txt").status == 404
    onward = ranger.page.get_by_role("link", name="Go on")
    expect(onward).to_have_css("display", "block")
    onward.click()
    ranger.reads(ranger.next, "First, hand in")


def test_many_small_files_are_named(ranger):
    succeed("carry", "--out", hello := ranger.site.root / "hello.mule", *ranger.site.gateway.state)
    succeed("carry", hello, *ranger.cam.state)
    ranger.record(200, 100)
    ranger.go_to(ranger.cam)
    pack = ranger.take("15MB", "That is all")
    ranger.go_to(ranger.site.gateway)
    ranger.hand_in(pack, then="Delivered 200 files")
    ranger.page.get_by_text("Delivered 200 files").click()
    names = ranger.page.locator("#answer .names p").all_inner_texts()
    assert set(names) == {f"{ranger.name}/{number}.jpg" for number in range(200)}
