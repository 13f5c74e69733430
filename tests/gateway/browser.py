"""Headless Chromium at an access point's address, and plain requests.

A browser trusts loopback as it trusts HTTPS, so a page that works there may fail on every phone.
The browser here can therefore open `ADDRESS` only, which exists inside `access_point`.
"""

import contextlib
import os
import urllib.error
import urllib.request

from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.daemons import eventually
from tests.rig import Rig, need

ADDRESS = "10.42.0.1"
PHONE = {"width": 360, "height": 740}

expect.set_options(timeout=30_000)


@contextlib.contextmanager
def access_point():
    """Within it, the test and all that it starts are on a host with only loopback and `ADDRESS`."""
    with Rig() as rig:
        host = rig.host()
        # A veth pair would get its IPv6 addresses late, and Chromium drops requests on a change.
        host.run(f"ip address add {ADDRESS}/32 dev lo")
        with host.entered():
            yield


@contextlib.contextmanager
def chromium(home, **options):
    """Start it within `access_point`. It keeps its profile and its downloads in the folder `home`.

    It has a profile because a private window asks where to save, which cancels a headless download.
    """
    program = need("chromium")
    environment = {key: value for key, value in os.environ.items() if not key.startswith("XDG_")}
    (home / "Downloads").mkdir(exist_ok=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch_persistent_context(
            home / "profile",
            executable_path=program,
            args=[f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {ADDRESS}"],
            env=environment | {"HOME": str(home)},
            viewport=PHONE,
            **options,
        )
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def phone(browser):
    """A page that starts with no cookies. A script's error, or a dialog, fails the test."""
    browser.clear_cookies()
    page, faults = browser.new_page(), []
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    with contextlib.closing(page):
        yield page
    assert faults == []


def download(page, button, home):
    """Tap the button, and return the file that Chromium saves by its own rules.

    Playwright's handling of downloads saves even those that Chromium blocks, so it is turned off.
    """
    session, folder = page.context.new_cdp_session(page), home / "Downloads"
    session.send("Browser.setDownloadBehavior", {"behavior": "default"})
    before = set(folder.iterdir())
    button.click()

    def saved():
        """A blocked download stays `Unconfirmed 123.crdownload`, as any other is for a moment."""
        new = set(folder.iterdir()) - before
        return [path for path in new if path.name[0] != "." and path.suffix != ".crdownload"]

    try:
        (path,) = eventually(saved, 30)
    except AssertionError:
        raise AssertionError(f"nothing was saved, and there is {os.listdir(folder)}") from None
    return path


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


def token_of(daemon):
    return daemon.folder.http_token.read_text().strip()


def sign_in(page, daemon):
    page.goto(f"{url(daemon)}?token={token_of(daemon)}")


def tap_take(page, home, size):
    page.get_by_label("At most").select_option(size)
    return download(page, page.get_by_role("button", name="Take"), home)


def tap_hand_in(page, *paths):
    """Returns the answer, once the page has been loaded anew."""
    page.get_by_label("Packs").set_input_files(paths)
    with page.expect_navigation():
        page.get_by_role("button", name="Hand in").click()
    return page.locator("#answer")
