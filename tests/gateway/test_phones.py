"""The carrier's page on real daemons: in Chromium at a phone's size, and by plain requests."""

import json
import re
import shutil
import socket

import pytest
from playwright.sync_api import expect

from agent.host.state_folder import StateFolder
from agent.members import enrolment
from tests.daemons import Daemons, eventually, fail, succeed
from tests.gateway.browser import (
    ADDRESS,
    access_point,
    chromium,
    download,
    fetch,
    fits,
    phone,
    tap_hand_in,
    tap_take,
    url,
)
from tests.world import content

PAGE = f'carrier_page = "{ADDRESS}:0"\n'
HOSTILE = "<img src=x onerror=alert(1)>.jpg"
FORM = {"Content-Type": "multipart/form-data; boundary=edge"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """No device ever meets the gateway. The disk of `full` has no room left."""
    with access_point(), Daemons(root := tmp_path_factory.mktemp("site")) as site:
        site.cam, site.full = site.device("cam"), site.device("full")
        for daemon in site.all:
            daemon.folder.config.write_text(PAGE)
        site.cam.folder.config.write_text(f'carrier_page = "{ADDRESS}:7449"')
        site.full.start()
        eventually(lambda: addresses(site.full))
        site.full.send("last.jpg", content(40_000_000))
        site.full.stop()
        site.full.folder.config.write_text(
            f'{PAGE}min_free = "{2 * shutil.disk_usage(root).total}"'
        )
        site.gateway.launch("--http", "0"), site.cam.launch(), site.full.launch()
        for daemon in site.all:
            said = eventually(lambda d=daemon: addresses(d)[1 if d is site.full else 0 :])
            daemon.host, daemon.page = said[-1], f"http://{said[-1]}/"
        yield site


def addresses(daemon):
    return re.findall(r"the carrier's page is on (\S+)", daemon.log)


def command(daemon, *arguments):
    return succeed("pass", *arguments, *daemon.state)


def bearer(site, name):
    return {"Authorization": f"Bearer {json.loads(command(site.gateway, name, '--json'))['pass']}"}


def take(daemon, size, headers):
    made = json.loads(fetch(daemon.page + "take", "POST", f"size={size}".encode(), **headers)[1])
    return daemon.page + made["path"][1:], made


def part(data, naming):
    return b'--edge\r\nContent-Disposition: form-data; name="pack"%b\r\n\r\n%b\r\n' % (naming, data)


def form(pack, naming=b'; filename="a.mule"'):
    return part(pack, naming) + b"--edge--\r\n"


def hand_in(daemon, pack, headers):
    status, body, _ = fetch(daemon.page + "hand-in", "POST", form(pack), **headers, **FORM)
    assert status == 200, body
    return json.loads(body)["packs"][0]


def test_one_tap_saves_the_pack_byte_for_byte_over_plain_http(site, tmp_path):
    with chromium(tmp_path) as browser, phone(browser) as page:
        page.goto(command(site.gateway, "dora").split()[0])
        assert (page.url, page.evaluate("isSecureContext")) == ("http://10.42.0.1:7449/", False)
        saved = tap_take(page, tmp_path, "500MB")
        expect(page.locator("#next")).to_contain_text("That is all")
        link = page.get_by_role("link", name=saved.name, exact=True)
        _, served, headers = fetch(page.url + link.get_attribute("href"), **bearer(site, "dora"))
        assert saved.read_bytes() == served
        assert headers["Content-Type"] == "application/octet-stream"  # or some show it as text
        assert download(page, link, tmp_path).read_bytes() == served


def test_a_whole_round_by_phone_with_scripts_and_without(site, tmp_path):
    cam, gateway, data = site.cam, site.gateway, content(20_000_000)
    cam.send(HOSTILE, data)
    link = command(gateway, "anna").split()[0]
    (junk := tmp_path / "holiday.jpg").write_bytes(content(5000))
    with chromium(tmp_path) as browser, phone(browser) as page:
        page.goto(link)
        assert page.url == cam.page
        packs = [tap_take(page, tmp_path, "15MB")]
        expect(page.locator("#next")).to_contain_text("Left to take: 1 file")
        packs.append(tap_take(page, tmp_path, "15MB"))
        expect(page.locator("#next")).to_contain_text("That is all")
        assert all(path.stat().st_size <= 15e6 for path in packs) and fits(page)
        page.goto(gateway.page)
        said = tap_hand_in(page, *packs, junk)
        expect(said).to_contain_text("This is not a pack")
        expect(said).to_contain_text(f"Delivered 1 filecam/{HOSTILE}")
        assert page.locator("img").count() == 0 and fits(page)
        back = tap_take(page, tmp_path, "4MB")
    assert [path.read_bytes() for path in (site.inbox / "cam").iterdir()] == [data]
    assert gateway.ask("fleet", names=["cam"])["devices"][0]["via"] == "pass-anna"
    with chromium(tmp_path, java_script_enabled=False) as browser, phone(browser) as page:
        page.goto(cam.page)
        for pasted, answer in ((link[:-3], "not a whole pass"), (f" {link} ", "pass of anna")):
            page.get_by_label("Your pass").fill(pasted)
            page.get_by_role("button").click()
            expect(page.locator("main")).to_contain_text(answer)
        expect(tap_hand_in(page, back, junk)).to_contain_text("Handed in.")
        assert cam.states() == ["delivered"]
        assert tap_take(page, tmp_path, "500MB").stat().st_size < 10_000


def test_a_script_gets_its_pack_under_a_name_that_ends_in_mule(site):
    carl = bearer(site, "carl")
    address, made = take(site.cam, "1MB", carl)
    name = re.fullmatch(r"/packs/(cam-[0-9a-f]{8}\.mule)", made["path"])[1]
    assert fetch(address, **carl)[2]["Content-Disposition"] == f'attachment; filename="{name}"'
    assert fetch(f"{address}.exe", **carl)[0] == 404


def test_a_pack_is_handed_in_under_any_name_or_none(site, tmp_path):
    names = [b"cam-3f9a.mule (1).txt", b"CAM.MULE-2.TXT", b"cam.bin", b"cam", b"", b"a;b;c", b"/"]
    names += ["Päck 📦.txt".encode(), b"caf\xe9\t%22\\"]
    namings = [b"", *(b'; filename="%b"' % name for name in names)]
    finn, owl = bearer(site, "finn"), site.device("owl").start()
    owl.send("owl.jpg", content(300_000))
    succeed("carry", "--out", path := tmp_path / "owl.mule", *owl.state)
    parts = [part(content(600_000), b""), *(part(path.read_bytes(), each) for each in namings)]
    body = b"".join(parts) + b"--edge--\r\n"
    packs = json.loads(fetch(site.gateway.page + "hand-in", "POST", body, **finn, **FORM)[1])[
        "packs"
    ]
    outcomes = [(each["delivered"], each["skipped"]) for each in packs]
    assert outcomes == [(["owl/owl.jpg"], {})] * len(namings)
    page = fetch(site.gateway.page, **finn)[1].decode()
    assert ">A pack<" in page and ">Päck 📦.txt<" in page


def test_a_full_card_gives_packs_that_resume_and_a_cut_upload_keeps_what_came(site):
    ben, gateway = bearer(site, "ben"), site.gateway
    address, made = take(site.full, "2GB", ben)
    _, pack, headers = fetch(address, **ben)
    assert 31e6 < len(pack) <= 32e6 and made["unsent_bytes"] > 8e6
    rest = {"Range": "bytes=1000-", "If-Range": headers["ETag"]}
    assert fetch(address, **ben, **rest)[:2] == (206, pack[1000:])
    assert fetch(address, "HEAD", **ben, **rest | {"If-Range": '"old"'})[0] == 200
    assert fetch(address, **ben, Range=f"bytes={len(pack)}-")[0] == 416
    assert fetch(address, **bearer(site, "other"))[0] == 404

    def arrived_bytes():
        return sum(
            i["arrived_bytes"] for i in gateway.ask("status")["items"] if i["sender"] == "full"
        )

    lines = ben | FORM | {"Host": "x", "Content-Length": len(form(pack))}
    head = "POST /hand-in HTTP/1.1\r\n" + "".join(f"{k}: {v}\r\n" for k, v in lines.items())
    with socket.create_connection(gateway.host.split(":")) as connection:
        connection.sendall(f"{head}\r\n".encode() + form(pack)[:15_000_000])
        eventually(arrived_bytes)
        status, why, _ = fetch(gateway.page + "take", "POST", b"size=1MB", **ben)
        assert (status, b"busy with your last pack" in why) == (429, True)
    eventually(lambda: b"was cut short" in fetch(gateway.page, **ben)[1])
    assert 13e6 < arrived_bytes() < 15e6
    hand_in(gateway, pack, ben)
    second = fetch(take(site.full, "2GB", ben)[0], **ben)[1]
    assert hand_in(gateway, second, ben)["delivered"] == ["full/last.jpg"]
    assert fetch(address, **ben)[0] == 404


def test_a_pass_gives_no_other_right_and_its_withdrawal_travels(site, tmp_path):
    cam, gateway, lost = site.cam, site.gateway, bearer(site, "lost")
    assert bearer(site, "LOST") == lost
    for route in ("metrics", "api/v1/overview", "api/v1/fleet", "healthz", "page.js"):
        assert fetch(gateway.page + route, **lost)[0] == 404
    assert fetch(url(gateway) + "api/v1/fleet", **lost, Host="a.test")[0] == 401
    enrolment.init(other := StateFolder(tmp_path / "other"), "gateway")
    renamed = lost["Authorization"].replace("lost.", "anna.")
    for given in ("", renamed, f"Bearer {enrolment.give_pass(other, 'lost')[1]}"):
        assert fetch(cam.page + "take", "POST", b"size=1MB", Authorization=given)[0] == 401

    with socket.create_connection(cam.host.split(":"), 10) as stranger:  # its form never comes
        stranger.sendall(b"POST /take HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n")
        assert b" 401 " in stranger.recv(100)

    assert "refuses it now" in command(gateway, "lost", "--withdraw")
    assert b"withdrawn" in fetch(gateway.page, **lost)[1]
    assert fetch(cam.page, **lost)[0] == 200
    anew = bearer(site, "lost")
    hand_in(cam, fetch(take(gateway, "1MB", anew)[0], **anew)[1], anew)
    assert [fetch(cam.page, **each)[0] for each in (lost, anew)] == [401, 200]
    assert cam.ask("status")["revoked"] == []
    listed = re.findall(r"lost +(\w+)", command(gateway, "--list"))
    assert sorted(listed) == ["valid", "withdrawn"]


def test_mistakes_and_excess_get_a_reason(site):
    cam, eve = site.cam, bearer(site, "eve")
    for route, body, more, status, words in (
        ("take", b"size=lots", {}, 400, "not a size"),
        ("take", b"size=5", {}, 400, "from 100.0 kB to 4.0 GB"),
        ("hand-in", b"x", {}, 400, "as a form's files"),
        ("hand-in", b"x", FORM, 400, "malformed"),
        ("hand-in", b"x", {"Content-Type": "multipart/form-data"}, 400, "malformed"),
        ("hand-in", b"--edge--\r\n", FORM, 400, "no file came"),
        ("hand-in", form(b"", b'; filename=""'), FORM, 400, "no file came"),
        ("hand-in", b"x", FORM | {"Content-Length": "5000000000"}, 413, "4.0 GB at most"),
        ("hand-in", form(b"x")[:-10] * 121 + b"--edge--\r\n", FORM, 429, "120 packs a minute"),
    ):
        answer = fetch(cam.page + route, "POST", body, **eve, **more)
        assert (answer[0], words in json.loads(answer[1])["error"]) == (status, True), answer
    for daemon, arguments, words in (
        (site.gateway, ["a/b"], "cannot be a carrier's name"),
        (site.gateway, ["nobody", "--withdraw"], "no pass was given to nobody"),
        (site.gateway, ["eve", "--host", "fe80::1%wlan0"], "a browser cannot open"),
        (site.gateway, [], "Give NAME"),
        (cam, ["eve"], "not a gateway with the fleet's keys"),
    ):
        assert words in fail("pass", *arguments, *daemon.state)


def test_a_port_that_is_taken_is_a_problem_and_stops_nothing_else(site):
    late = site.device("late")
    with socket.create_server(("127.0.0.1", 0)) as holder:
        late.folder.config.write_text(f'carrier_page = "127.0.0.1:{holder.getsockname()[1]}"')
        late.start()
        (problem,) = eventually(lambda: late.ask("status")["problems"])
    assert problem["cure"] == "choose another with `carrier_page`"
    eventually(lambda: addresses(late) and not late.ask("status")["problems"])
