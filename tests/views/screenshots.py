"""Remakes the pictures in docs/images from the demo study.

python -m tests.views.screenshots
"""

import io
import tempfile
from pathlib import Path

from PIL import Image

import backtest
from tests.views.browser import chromium, serving, settle

ROOT = Path(__file__).parents[2]
PICTURES = {"browse": "", "space": "?view=space&target=cpi&focus=local_dm_tau[prices]&time=2008Q4"}


def main():
    with tempfile.TemporaryDirectory() as folder:
        backtest.run(ROOT / "data" / "demo" / "study.toml", out=(store := Path(folder) / "demo.zarr"), workers=1)
        with serving(store) as (url, _), chromium() as browser:
            page = browser.new_page(viewport={"width": 1366, "height": 768}, device_scale_factor=1.5)
            for name, query in PICTURES.items():
                page.goto(url + query)
                settle(page)
                picture = Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB")
                picture = picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
                picture.save(path := ROOT / "docs" / "images" / f"{name}.png", optimize=True)
                print(path)


if __name__ == "__main__":
    main()
