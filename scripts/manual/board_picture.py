"""Retake the README's picture of the board: python -m scripts.manual.board_picture"""

import argparse
import sys
import tempfile
from pathlib import Path

from subgridbench.board.site.build import build_site

ROOT = Path(__file__).resolve().parents[2]
WIDTH, HEIGHT = 1280, 800


def main():
    sys.path.append(str(ROOT / "tests"))
    from site_browser import CHROMIUM, MISSING, chromium

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--board", type=Path, help="default: the shipped one")
    parser.add_argument("--data", default="climsim-lite", help="the dataset whose table is shown")
    parser.add_argument("--out", type=Path, default=ROOT / "docs/images/board.png")
    arguments = parser.parse_args()
    if not CHROMIUM:
        raise SystemExit(f"{MISSING}. Install it.")
    window = {"viewport": {"width": WIDTH, "height": 1600}, "device_scale_factor": 1.5}
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        board = build_site(site := Path(folder) / "site", arguments.board)
        if arguments.data not in [table.dataset for table in board.tables]:
            raise SystemExit(f"The board has no entry on {arguments.data}. Choose another --data.")
        page = browser.new_page(**window)
        page.goto(f"{site.as_uri()}/index.html#ranking?data={arguments.data}")
        table = page.locator(".sheet").bounding_box()
        bottom = min(table["y"] + table["height"] + 10, HEIGHT)
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": bottom}
        page.screenshot(path=arguments.out, clip=clip)
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
