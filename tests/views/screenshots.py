"""Remakes the pictures in docs/images from the examples. It needs Chromium, which `make browser` installs.

python -m tests.views.screenshots
"""

import tempfile
from pathlib import Path

import backtest
from tests.views.browser import PATIENCE, chromium, serving_here, settle

IMAGES = Path(__file__).parents[2] / "docs" / "images"
PICTURES = {"browse": ("demo", ""), "forecast": ("hub", "?view=forecasts&members=yes")}


def main():
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for name, (example, query) in PICTURES.items():
            store = Path(folder, f"{example}.zarr")
            backtest.run(backtest.init(example, Path(folder, example)), out=store, workers=1)
            with serving_here(store) as url, browser.new_page(viewport={"width": 1280, "height": 950}) as page:
                page.goto(url + query, timeout=PATIENCE)
                settle(page)
                page.screenshot(path=IMAGES / f"{name}.png")
                print(IMAGES / f"{name}.png")


if __name__ == "__main__":
    main()
