"""The status page in headless Chromium, and the API and metrics behind it."""

import json
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from agent.api.client import ControlConnection
from tests.compatibility.passage import Passage
from tests.daemons import LOOPBACK_ONLY, eventually, fail, interruptible, succeed
from tests.gateway.browser import (
    ADDRESS,
    access_point,
    chromium,
    fits,
    get,
    metrics,
    phone,
    sign_in,
    token_of,
    url,
)
from tests.gateway.forest import device, forest
from tests.world import content

HOSTILE = "<script>alert(1)</script>.txt"
DOCS = Path(__file__).parents[2] / "docs/monitoring.md"
ALERTS = DOCS.parents[1] / "deploy/prometheus-alerts.yml"
HTTP = "--http", "0"
FOR_BROWSER = "--http", f"{ADDRESS}:0"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """It is set up before a test's own fixtures, so those are at the access point too."""
    with access_point(), chromium(tmp_path_factory.mktemp("home")) as made:
        yield made


@pytest.fixture
def page(browser):
    with phone(browser) as made:
        yield made


def test_the_page_follows_the_fleet_on_a_phone_and_shows_names_as_text(daemons, broker, page):
    gateway = daemons.gateway.start(*FOR_BROWSER, *broker.start().option)
    edge, asked = daemons.edge("north"), []
    edge.folder.config.write_text('quota = "1MB"')
    edge.start(*FOR_BROWSER, *broker.option)
    page.on("request", lambda request: asked.append(request.url))
    home = url(gateway)
    sign_in(page, gateway)
    expect(page.locator("#deliveries")).to_have_text("None yet.")

    bus = daemons.device("bus").start("--peer", edge.address)
    expect(page.locator("#ferries")).to_contain_text("Directly at north")
    for name in (HOSTILE, "<img src=x onerror=alert(2)>\u202e" + "w" * 200):
        bus.send(name, b"x")
    expect(page.locator("#deliveries li")).to_have_count(2)
    expect(page.locator("#deliveries")).to_contain_text(HOSTILE)
    expect(page.locator("#deliveries")).to_contain_text("alert(2)>%E2%80%AEw")  # as it landed
    expect(page.locator("#deliveries")).to_contain_text("carried by bus · via north")
    expect(page.locator("#graph g")).to_have_count(3)
    expect(page.locator("#graph line.connected")).to_have_count(2)
    assert page.locator("main script, main img").count() == 0
    assert fits(page)

    broker.kill()
    expect(page.locator("#alerts")).to_contain_text("Broker mqtt://")
    bus.send(HOSTILE, content(4_000_000), 7200)
    eventually(lambda: edge.ask("status")["stored_bytes"] > 960_000)
    bus.stop()
    broker.start()
    expect(page.locator("#items")).to_contain_text(re.compile(r"script>\.txt(2h|1h 59m) left9\d\d"))
    assert 0.2 < page.locator("progress").evaluate("bar => bar.position") < 0.3
    page.get_by_role("link", name="Devices").click()
    # The bus may or may not have had time to report that the edge was full.
    expect(page.locator("#table")).to_contain_text(re.compile(r"bus(ok|problem)\d+s agonorth"))
    gateway.stop()
    expect(page.locator("#alerts")).to_contain_text("The gateway does not answer")
    assert all(address.startswith(home) for address in asked)
    sign_in(page, edge)
    expect(page.locator("#nodes")).to_contain_text(re.compile(r"bus\d+s ago"))
    assert "ask the collector" in page.goto(url(edge) + "api/v1/fleet").text()


def test_at_300_devices_the_page_says_which_ferry_to_look_for(daemons, page):
    gateway = daemons.gateway.start(*FOR_BROWSER)
    troubled = {"kind": "x", "cause": HOSTILE, "cure": "<b>"}
    odd = device("odd", "ranger-1", state="problem", problems=[troubled], oldest_name=HOSTILE)
    devices = [*forest(299), odd]
    page.route("**/api/v1/fleet", lambda route: route.fulfill(json={"devices": devices}))
    sign_in(page, gateway)
    needs = page.locator("#needs li b")
    behind = sum(each["via"] == "ranger-2" for each in devices)
    full, late = (sum(each["state"] == state for each in devices) for state in ("problem", "late"))
    expect(needs.first).to_contain_text(f"ranger-2 was last heard 16d ago, and {behind} devices")
    assert needs.all_inner_texts()[1:] == [
        "1 device has gone silent",
        f"{full - 1} devices have a problem: disk",
        "1 device has a problem: x",
        f"{late} devices have files past their deadline",
    ]
    page.get_by_role("link", name=f"and {behind - 12} more").click()
    expect(page.locator("#found")).to_have_text(f"{behind} of 300 devices")
    page.get_by_label("Search").fill("SCRIPT")
    expect(page.locator("#table tr")).to_have_count(1)
    page.get_by_role("link", name="odd").click()
    page.reload()
    expect(page.locator("#one")).to_contain_text(f"Oldest{HOSTILE}")
    expect(page.locator("#one")).to_contain_text("deadline = 10dpending")
    assert page.locator("main script").count() == 0
    page.get_by_role("link", name="Routes").click()
    expect(page.locator("#tree section").first).to_contain_text("ranger-2heard 16d ago")
    assert (page.locator("#tree .broken").count(), fits(page)) == (1, True)
    assert len(set(page.locator("#tree .chip").all_inner_texts())) == 300


def test_on_time_counts_items_that_are_late_and_still_under_way(daemons, page):
    gateway, figures = daemons.gateway.start(*FOR_BROWSER), page.locator("#figures")
    sign_in(page, gateway)
    with Passage() as passage:
        bus = daemons.device("bus").start("--peer", passage.address)
        bus.send("small", b"x")
        with passage.to(gateway):
            expect(figures).to_contain_text("Delivered1On time100%")
        eventually(lambda: not bus.sees("gateway"))
        bus.send("stuck", content(2_000_000), 1)
        with passage.to(gateway, most_bytes=700_000):
            expect(figures).to_contain_text("Coming in1 1 lateDelivered1On time50%")


def test_a_name_with_topic_characters_is_refused_at_invite(daemons):
    for option in ((), ("--gateway",)):
        error = fail("invite", "bus#1+/x", *option, *daemons.gateway.state, cwd=daemons.root)
        assert "'bus#1+/x' cannot be a node's name" in error


def test_beyond_loopback_the_browser_is_asked_for_the_token_once(daemons, page):
    gateway = daemons.gateway.start(*FOR_BROWSER)
    page.goto(home := url(gateway))
    for token in ("wröng", token_of(gateway)):
        page.get_by_label("Token").fill(token)
        page.get_by_role("button").click()
        expect(page.locator("body")).to_contain_text("not the token" if "ö" in token else "Live")
    assert page.url == home
    page.reload()
    expect(page.locator("#badges")).to_have_text("Live")


@pytest.mark.soak
def test_the_demo_shows_contacts_between_devices_as_they_happen(page):
    with interruptible("demo", *FOR_BROWSER) as demo:
        try:
            page.goto(next(line for line in demo.stdout if "http://" in line).split()[-1])
            expect(page.locator("#badges")).to_contain_text("Emulation")
            meeting = page.locator("#graph line.connected", has_text=re.compile("bus-. and sensor"))
            expect(meeting).to_have_count(1)
            expect(page.locator("#items")).to_contain_text("sample.bin")
        finally:
            demo.terminate()


def test_the_api_and_the_metrics_are_as_documented(daemons, broker):
    gateway = daemons.gateway.start(*HTTP, *broker.start().option)
    bus = daemons.device("bus").start("--peer", gateway.address, *HTTP)
    sent = [bus.send(f"file-{n}", content(1000))["id"] for n in range(3)]
    eventually(lambda: bus.states() == ["delivered"] * 3)
    api, docs = url(gateway) + "api/v1/", DOCS.read_text()

    view = json.loads(get(api + "overview")[1])
    assert view["delivered"] == {"on_time": 3, "late": 0, "bytes": 3000}
    assert all(f"`{key}`" in docs for key in (*view, *view["nodes"][0], *view["links"][0]))
    first = json.loads(get(api + "deliveries?limit=2")[1])["deliveries"]
    rest = json.loads(get(api + f"deliveries?before={first[-1]['serial']}")[1])["deliveries"]
    assert (len(first), sorted(each["id"] for each in first + rest)) == (2, sorted(sent))
    found = json.loads(get(api + "deliveries?name=FILE-1&device=bus&since=1h")[1])["deliveries"]
    assert [each["id"] for each in found] == [sent[1]]
    assert json.loads(get(api + f"items/{sent[1][:12]}")[1])["name"] == "file-1"
    routes = ("items/zz", "deliveries?since=x", "deliveries?before=%C2%B2", "../../identity.pem")
    assert [get(api + route)[0] for route in routes] == [404, 400, 400, 404]
    assert get(api + "overview", "POST")[0] == 405

    daemons.device("away")
    with ControlConnection(gateway.folder) as client:
        client.send("down", [b"x"], 1, None, to=["away"])
    view = eventually(lambda: (v := json.loads(get(api + "overview")[1]))["going_out"] and v)
    assert (view["under_way"], view["items"], view["outgoing"][0]["to"]) == (0, [], ["away"])
    eventually(lambda: get(api + "fleet/away")[0] == 200)
    away, seen = json.loads(get(api + "fleet")[1])["devices"]
    assert (away["state"], away["awaited_items"], seen["name"]) == ("never", 1, "bus")
    assert "no device is named 'nobody'" in get(api + "fleet/nobody")[1]

    at_gateway, at_bus = metrics(gateway), metrics(bus)
    assert at_gateway["packmule_delivered_total", "on_time"] == 3
    assert (
        at_gateway["packmule_received_bytes_total",] == at_bus["packmule_sent_bytes_total",] > 3000
    )
    assert (at_gateway["packmule_outgoing_items",], at_gateway["packmule_items", "queued"]) == (
        1,
        0,
    )
    assert at_gateway["packmule_device_heard_seconds", "bus"] == 0
    assert ("packmule_device_heard_seconds", "away") not in at_gateway
    ours = {name for name, *_ in at_gateway | at_bus if name.startswith("packmule_")}
    ours |= {"packmule_dropped_total", "packmule_device_problems"}  # none here
    ours |= {"packmule_device_usual_gap_seconds"}  # it takes two reports
    ours |= {f"packmule_device_{n}" for n in ("vital", "last_file_seconds", "full_in_seconds")}
    assert ours == set(re.findall(r"`(packmule_\w+)", docs))
    assert set(re.findall(r"packmule_\w+", ALERTS.read_text())) <= ours
    assert get(url(bus) + "healthz") == (200, '{"status": "ok"}')
    assert get(url(bus) + "api/v1/overview")[0] == 404


def test_the_person_who_carries_is_told_when_to_leave_and_what_is_aboard(daemons, page):
    ranger, camera = daemons.device("ranger"), daemons.device("camera")
    ranger.folder.config.write_text('relay_quota = "1MB"')
    ranger.start(*FOR_BROWSER, "--peer", daemons.gateway.start().address)
    sign_in(page, ranger)
    expect(page.locator(".banner")).to_have_text("Done, you can leave")
    daemons.gateway.stop()
    expect(page.locator(".banner")).to_have_text("Nobody is in range")
    camera.start("--peer", ranger.address).send("photo", content(3_000_000))
    expect(page.locator("main")).to_contain_text("this node was full, so some stays on camera")
    expect(page.locator(".banner")).to_have_text("Done, you can leave")
    expect(page.locator("#aboard")).to_contain_text(re.compile(r"camera9\d\d\.\d kB of 1 item"))
    assert fits(page)
    said = succeed("status", *ranger.state)
    assert re.search(r"No items of its own.*from camera: 9.*camera: done, you can", said, re.S)
    assert "ranger was full, so some stays here" in succeed("status", *camera.state)
    ranger.stop()
    expect(page.locator(".banner")).to_have_text("The device does not answer")


def test_a_port_that_is_taken_is_an_error_that_names_the_option(daemons):
    taken = url(daemons.gateway.start(*HTTP)).split("/")[2]
    error = fail("agent", *daemons.device("bus").state, *LOOPBACK_ONLY, "--http", taken)
    assert "Address already in use; choose another with --http" in error
