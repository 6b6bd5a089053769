"""Draw the README's picture: a demo scene before and after the default method.

Run `python scripts/make_demo_picture.py`.
"""

from pathlib import Path

import soundfile
from PIL import Image

import rcscme
from rcscme.flows.report.plot import plot_pair

ROOT = Path(__file__).parents[1]


def main() -> None:
    mixture, rate = soundfile.read(ROOT / "cli" / "demo_scenes" / "mixture" / "babble.flac")
    picture = ROOT / "docs" / "demo.png"
    plot_pair(picture, mixture[:, 0], rcscme.enhance(mixture, rate), rate)
    # A palette looks the same at a third of the size.
    Image.open(picture).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE).save(picture, optimize=True)


if __name__ == "__main__":
    main()
