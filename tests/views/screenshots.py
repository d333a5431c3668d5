"""Remakes the pictures in docs/images from the demo study.

python -m tests.views.screenshots
"""

import tempfile
from pathlib import Path

import backtest
from tests.views.browser import PATIENCE, chromium, serving, settle

ROOT = Path(__file__).parents[2]
PICTURES = {"browse": "", "space": "?view=space&target=cpi&focus=local_dm_tau[prices]&time=2006Q1"}


def main():
    with tempfile.TemporaryDirectory() as folder:
        backtest.run(ROOT / "data" / "demo" / "study.toml", out=(store := Path(folder) / "demo.zarr"), workers=1)
        with serving(store) as (url, _), chromium() as browser:
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            for name, query in PICTURES.items():
                page.goto(url + query, timeout=PATIENCE)
                settle(page)
                page.screenshot(path=(path := ROOT / "docs" / "images" / f"{name}.png"), full_page=True)
                print(path)


if __name__ == "__main__":
    main()
