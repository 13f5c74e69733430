"""Draws the manual's pictures of the pages: `python -m tests.gateway.pictures`, as root."""

import io
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import expect

from tests.gateway.browser import ADDRESS, access_point, chromium, phone, sign_in
from tests.gateway.forest import forest
from tests.gateway.test_operator import Site
from tests.gateway.test_ranger import Ranger, with_page

IMAGES = Path(__file__).parents[2] / "docs/images"
GAP_PX = 24


def draw(site, page):
    ranger, shots = Ranger(site, page, "cam-7"), []
    ranger.record(10)
    ranger.go_to(ranger.cam)
    shots.append(page.screenshot())
    packs = [ranger.take("15MB", "Take another pack")]
    shots.append(page.screenshot())
    packs.append(ranger.take("15MB", "That is all"))
    ranger.go_to(site.gateway)
    ranger.hand_in(*packs, then="Delivered 10 files")
    shots.append(page.screenshot())
    side_by_side([Image.open(io.BytesIO(shot)) for shot in shots]).save(IMAGES / "carrier-page.png")

    page.set_viewport_size({"width": 1200, "height": 1000})
    page.route("**/api/v1/fleet", lambda route: route.fulfill(json={"devices": forest(30)}))
    site.run("invite", *(f"cam-{number}" for number in range(10, 39)))  # a fleet has no graph
    sign_in(page, site.gateway)
    expect(page.locator("#deliveries li")).to_have_count(10)
    page.screenshot(path=IMAGES / "status-page.png")


def side_by_side(images):
    width, height = images[0].size
    joined = Image.new("RGB", (len(images) * (width + GAP_PX) - GAP_PX, height), "white")
    for place, image in enumerate(images):
        joined.paste(image, (place * (width + GAP_PX), 0))
    return joined


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as top, access_point(), Site(Path(top), False) as site:
        site.home = site.root
        with_page(site.gateway, "--http", f"{ADDRESS}:0")
        site.token = site.gateway.json("pass", "anna")["pass"]
        with chromium(site.home) as browser, phone(browser) as page:
            draw(site, page)
