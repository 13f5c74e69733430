"""Headless Chromium, and plain requests, on loopback only."""

import contextlib
import urllib.error
import urllib.request

from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.rig import need

PHONE = {"width": 360, "height": 740}

expect.set_options(timeout=30_000)


@contextlib.contextmanager
def chromium():
    program = need("chromium")
    only_loopback = "--host-resolver-rules=MAP a.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[only_loopback])
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def phone(browser, **options):
    """A page with cookies of its own. A script's error, or a dialog, fails the test."""
    page, faults = browser.new_page(viewport=PHONE, **options), []
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    with contextlib.closing(page):
        yield page
    assert faults == []


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def url(daemon):
    return daemon.ask("status", ids=[])["http"]


def fetch(address, method="GET", data=None, **headers):
    request = urllib.request.Request(address, data, headers, method=method)
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read(), response.headers


def get(address, method="GET", **headers):
    status, body, _ = fetch(address, method, **headers)
    return status, body.decode()


def metrics(daemon):
    families = text_string_to_metric_families(get(url(daemon) + "metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
