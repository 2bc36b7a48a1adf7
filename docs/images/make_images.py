"""Draw this folder's image from the tests of config/cobe_wmap.yaml.

    python docs/images/make_images.py results/cobe_wmap

The data are those of NASA's COBE DMR team, as the University of Oslo course AST2210 gives them.
"""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from cmbmerge import store
from cmbmerge.figures import pairs, panels, sky, style
from cmbmerge.jobs.loading import read_json
from cmbmerge.jobs.paths import Paths

CREDIT = "Data: NASA COBE DMR team. The fault is in this copy of the 90 GHz map."


@contextmanager
def small_png(path: Path, height: float) -> Iterator[Figure]:
    """A figure that is saved with 256 colours, which makes its file three times smaller."""
    with tempfile.TemporaryDirectory() as folder:
        with style.drawing(Path(folder, "image"), 8.6, height, layout=None) as figure:
            yield figure
            figure.text(0.995, 0.01, CREDIT, ha="right", va="bottom", size=6.5, color=style.GREY)
        with Image.open(Path(folder, "image.png")) as image:
            image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)


def draw_pair(path: Path, results: Paths, a: str, b: str) -> None:
    """The scan of one pair, beside the map of its difference."""
    pair = next(p for p in read_json(results.consistency)["pairs"] if (p["a"], p["b"]) == (a, b))
    (difference,) = store.load(results.difference(a, b), tuple)
    with small_png(path, 2.9) as figure:
        left, right = panels.cells(figure, 1, (3.4, 5.2))
        scan, picture = panels.plot_axes(figure, left), panels.map_axes(figure, right)
        pairs.plot_scan(scan, pair)
        scan.set_title(
            f"{style.NU}(1) = {pair['nu']:.1f}, or {pair['sigma']:.1f}{style.SIGMA}; "
            f"{style.CHI2} gives {pair['chi2_sigma']:.1f}{style.SIGMA}"
        )
        sky.plot_map(picture, difference.response.pixels, difference.values)
        picture.set_title(f"Where they differ: {a} {style.MINUS} {b}, filtered")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", help="the run's output folder")
    parser.add_argument("--into", type=Path, default=Path(__file__).parent)
    options = parser.parse_args()
    results = Paths(options.results)
    draw_pair(options.into / "dmr53_dmr90.png", results, "dmr.53", "dmr.90")


if __name__ == "__main__":
    main()
