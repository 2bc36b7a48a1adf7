"""Which figures there are, and making one. This is light to import, for the Snakefile's sake."""

import json
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

from cmbmerge.config import Config
from cmbmerge.config.fields import File

FIGURES = {
    "figure1_simulated": "gain_scan",
    "figure1_dmr": "dmr_scan",
    "conclusion1_detection_power": "detection_power",
    "conclusion2_chopped_scan": "chopped_scan",
    "conclusion3_two_resolutions": "two_resolutions",
    "conclusion4_full_covariance": "full_covariance",
    "conclusion5_elliptical_beams": "elliptical_beams",
    "conclusion6_foreground_models": "foreground_models",
}
"""Each figure's name, and its module in `measuring` and in `drawing`."""

DMR = "figure1_dmr"
DMR_FILES = {
    "ghz53": "cobe_dmr_53GHz_n16.dat",
    "ghz90": "cobe_dmr_90GHz_n16.dat",
    "beam": "cobe_dmr_beam.dat",
}


def dmr_files(config: Config) -> dict[str, str]:
    """The DMR files, from the configuration's own entries or else `data_dir`; all or none."""
    found = Path(config.data_dir).expanduser()
    paths = {name: str(found / name) for name in DMR_FILES.values() if (found / name).is_file()}
    paths |= {Path(file.path).name: file.path for file in config.find(File)}
    if not paths.keys() >= set(DMR_FILES.values()):
        return {}
    return {key: paths[name] for key, name in DMR_FILES.items()}


def available(config: Config) -> list[str]:
    """The figures that this configuration can make."""
    return [name for name in FIGURES if name != DMR or dmr_files(config)]


def inputs(config: Config, name: str) -> dict[str, str]:
    """The files that a figure reads."""
    return dmr_files(config) if name == DMR else {}


def make_figure(name: str, stem: str | Path, *, seed: int, files: Mapping[str, str]) -> None:
    """Measure and draw one figure: `stem` with .json, .txt (the caption), .pdf and .png."""
    import numpy as np

    from cmbmerge.files.json_files import write_json

    measure = import_module(f"cmbmerge.paper.measuring.{FIGURES[name]}").measure
    if name == DMR:
        numbers = {"simulated": False, **measure(files)}
    else:
        rng = np.random.default_rng([seed, *name.encode()])
        numbers = {"simulated": True, "seed": seed, **measure(rng)}
    write_json(numbers, f"{stem}.json")
    draw_figure(name, stem)


def draw_figure(name: str, stem: str | Path) -> None:
    """Draw a figure and write its caption, from nothing but the numbers in `stem`.json."""
    from matplotlib import rcParams

    from cmbmerge.figures import style
    from cmbmerge.files.atomic import write_text

    module = import_module(f"cmbmerge.paper.drawing.{FIGURES[name]}")
    numbers = json.loads(Path(f"{stem}.json").read_text(encoding="utf-8"))
    caption = module.caption(numbers)
    with style.drawing(stem, *module.SIZE, title=name, caption=caption) as figure:
        rcParams["savefig.dpi"] = 200  # until the block ends
        module.draw(figure, numbers)
    write_text(caption + "\n", f"{stem}.txt")
