"""The status page in headless Chromium, and the API and metrics behind it."""

import json
import re
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.compatibility.passage import Passage
from tests.daemons import LOOPBACK_ONLY, eventually, fail, interruptible
from tests.rig import need
from tests.world import content

HOSTILE = "<script>alert(1)</script>.txt"
DOCS = Path(__file__).parents[2] / "docs/monitoring.md"
HTTP = "--http", "0"

expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    chromium = need("chromium")
    with sync_playwright() as playwright:
        only_loopback = (
            "--host-resolver-rules=MAP a.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        )
        browser = playwright.chromium.launch(executable_path=chromium, args=[only_loopback])
        page, faults = browser.new_page(viewport={"width": 360, "height": 740}), []
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        yield page
        browser.close()
        assert faults == []


def url(daemon):
    return daemon.ask("status", ids=[])["http"]


def get(address, method="GET", **headers):
    request = urllib.request.Request(address, headers=headers, method=method)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def metrics(daemon):
    families = text_string_to_metric_families(get(url(daemon) + "metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_the_page_follows_the_fleet_on_a_phone_and_shows_names_as_text(daemons, broker, page):
    gateway = daemons.gateway.start(*HTTP, *broker.start().option)
    edge, asked = daemons.edge("north"), []
    edge.folder.config.write_text('quota = "1MB"')
    edge.start(*broker.option)
    page.on("request", lambda request: asked.append(request.url))
    page.goto(home := url(gateway))
    expect(page.locator("#deliveries")).to_have_text("None yet.")

    bus = daemons.device("bus").start("--peer", edge.address)
    expect(page.locator("#nodes")).to_contain_text("busnow at north")
    for name in (HOSTILE, "<img src=x onerror=alert(2)>\u202e" + "w" * 200):
        bus.send(name, b"x")
    expect(page.locator("#deliveries li")).to_have_count(2)
    expect(page.locator("#deliveries")).to_contain_text(HOSTILE)
    expect(page.locator("#deliveries")).to_contain_text("alert(2)>\\u202ew")
    expect(page.locator("#deliveries")).to_contain_text("carried by bus · via north")
    expect(page.locator("#graph g")).to_have_count(3)
    expect(page.locator("#graph line.connected")).to_have_count(2)
    assert page.locator("main script, main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    broker.kill()
    expect(page.locator("#alerts")).to_contain_text("Broker mqtt://")
    bus.send(HOSTILE, content(4_000_000), 7200)
    eventually(lambda: edge.ask("status")["stored_bytes"] > 960_000)
    bus.stop()
    broker.start()
    expect(page.locator("#items")).to_contain_text(re.compile(r"script>\.txt(2h|1h 59m) left9\d\d"))
    assert 0.2 < page.locator("progress").evaluate("bar => bar.position") < 0.3
    expect(page.locator("#nodes")).to_contain_text(re.compile(r"bus\d+s ago at north"))
    gateway.stop()
    expect(page.locator("#alerts")).to_contain_text("The gateway does not answer")
    assert all(address.startswith(home) for address in asked)


def test_on_time_counts_items_that_are_late_and_still_under_way(daemons, page):
    gateway, figures = daemons.gateway.start(*HTTP), page.locator("#figures")
    page.goto(url(gateway))
    with Passage() as passage:
        bus = daemons.device("bus").start("--peer", passage.address)
        bus.send("small", b"x")
        with passage.to(gateway):
            expect(figures).to_contain_text("Delivered1On time100%")
        eventually(lambda: not bus.sees("gateway"))
        bus.send("stuck", content(2_000_000), 1)
        with passage.to(gateway, most_bytes=700_000):
            expect(figures).to_contain_text("Under way1 1 lateDelivered1On time50%")


def test_a_name_with_topic_characters_is_refused_at_invite(daemons):
    for option in ((), ("--gateway",)):
        error = fail("invite", "bus#1+/x", *option, *daemons.gateway.state, cwd=daemons.root)
        assert "'bus#1+/x' cannot be a node's name" in error


def test_under_any_other_name_the_browser_is_asked_for_the_token_once(daemons, page):
    gateway = daemons.gateway.start(*HTTP)
    page.goto(home := url(gateway).replace("127.0.0.1", "a.test"))
    for token in ("wröng", gateway.folder.http_token.read_text()):
        page.get_by_label("Token").fill(token.strip())
        page.get_by_role("button").click()
        expect(page.locator("body")).to_contain_text("not the token" if "ö" in token else "Live")
    assert page.url == home
    page.reload()
    expect(page.locator("#badges")).to_have_text("Live")


def test_the_demo_shows_contacts_between_devices_as_they_happen(page):
    with interruptible("demo", *HTTP) as demo:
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
    sent = [bus.send(f"file-{n}", bytes(1000))["id"] for n in range(3)]
    eventually(lambda: bus.states() == ["delivered"] * 3)
    api, docs = url(gateway) + "api/v1/", DOCS.read_text()

    view = json.loads(get(api + "overview")[1])
    assert view["delivered"] == {"on_time": 3, "late": 0, "bytes": 3000}
    assert all(f"`{key}`" in docs for key in (*view, *view["nodes"][0], *view["links"][0]))
    first = json.loads(get(api + "deliveries?limit=2")[1])["deliveries"]
    rest = json.loads(get(api + f"deliveries?before={first[-1]['serial']}")[1])["deliveries"]
    assert (len(first), sorted(each["id"] for each in first + rest)) == (2, sorted(sent))
    assert json.loads(get(api + f"items/{sent[1][:12]}")[1])["name"] == "file-1"
    routes = ("items/zz", "deliveries?limit=-1", "deliveries?before=%C2%B2", "../../identity.pem")
    assert [get(api + route)[0] for route in routes] == [404, 400, 400, 404]
    assert get(api + "overview", "POST")[0] == 405

    at_gateway, at_bus = metrics(gateway), metrics(bus)
    assert at_gateway["packmule_delivered_total", "on_time"] == 3
    assert (
        at_gateway["packmule_received_bytes_total",] == at_bus["packmule_sent_bytes_total",] > 3000
    )
    ours = {name for name, *_ in at_gateway | at_bus if name.startswith("packmule_")}
    assert ours | {"packmule_dropped_total"} == set(re.findall(r"`(packmule_\w+)", docs))
    assert get(url(bus) + "healthz") == (200, '{"status": "ok"}')
    assert get(url(bus) + "api/v1/overview")[0] == 404


def test_a_port_that_is_taken_is_an_error_that_names_the_option(daemons):
    taken = url(daemons.gateway.start(*HTTP)).split("/")[2]
    error = fail("agent", *daemons.device("bus").state, *LOOPBACK_ONLY, "--http", taken)
    assert "Address already in use; choose another with --http" in error
