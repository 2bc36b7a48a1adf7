"""Removing the results of earlier runs, so that none can pass for a result of this one.

Only what a run of cmbmerge has listed as its own is removed, and never an input.
"""

import json
from collections.abc import Iterable, Set
from pathlib import Path

from cmbmerge.files.json_files import write_json
from cmbmerge.jobs.paths import CMB
from cmbmerge.jobs.plan import Plan
from cmbmerge.jobs.removal import remove, within


def results_and_sources(plan: Plan) -> dict[str, list[str]]:
    """Every result of a whole run, with the files of earlier jobs that its content depends on."""
    paths, channels = plan.paths, _channel_files(plan, plan.names)
    tests = [*channels, *map(paths.channel_test, plan.names), *plan.pair_tests()]
    results = {paths.covariance: channels, paths.consistency: tests}
    results[paths.test_figures] = [*tests, paths.consistency]
    for product in plan.products:
        solve = plan.solved_as(product)
        sources = _channel_files(plan, plan.members(product))
        sources += [paths.fitted] * (solve == CMB and plan.fits)
        results |= {path: [*sources, paths.estimate(solve)] for path in paths.product(product)}
    for path in plan.foreground_files:
        fitted = path == paths.foreground_model
        results[path] = _channel_files(plan, plan.merged) if fitted else results[paths.map(CMB)]
    for path in plan.map_figures:
        results[path] = _union(results[paths.map(product)] for product in plan.products)
    results[paths.report] = _union([results, *results.values()])
    return results | {path: [] for path in plan.truth}


def _channel_files(plan: Plan, names: list[str]) -> list[str]:
    fitted = any(plan.config.channels[name].fits_noise for name in names)
    ingested = map(plan.paths.ingested, plan.names if fitted else names)
    return _union([[plan.origin], ingested, plan.channels(names)])


def _union(groups: Iterable[Iterable[str]]) -> list[str]:
    return sorted({path for group in groups for path in group})


def stopped_by(plan: Plan, band: str) -> list[str]:
    """The results that must not exist once a band's gate has failed."""
    files = [*plan.product_files([band, CMB]), *plan.foreground_files, *plan.map_figures]
    return [*files, plan.paths.report]


def clear_outdated(plan: Plan, remade: Set[str]) -> None:
    """Before a run that makes the files `remade`, remove what it outdates."""
    root, manifest = Path(plan.paths.root), Path(plan.paths.manifest)
    current = results_and_sources(plan)
    names = {
        str(Path(path).relative_to(root)): [str(Path(s).relative_to(root)) for s in sources]
        for path, sources in current.items()
    }
    earlier = _read_manifest(manifest)
    outdated = [path for path, sources in current.items() if {path, *sources} & remade]
    outdated += [str(root / name) for name in earlier if earlier[name] != names.get(name)]
    inputs = [*plan.files, *plan.config_files]
    remove([*(path for path in outdated if not within(inputs, [path])), *_partial_files(root)])
    write_json(names, manifest)


def _read_manifest(path: Path) -> dict[str, list[str]]:
    try:
        listed = dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}
    inside = (n for n in listed if Path(n).parts and not {"..", "/"} & set(Path(n).parts))
    return {name: listed[name] for name in inside}


def _partial_files(root: Path) -> list[Path]:
    """What the atomic writes of a killed run have left."""
    folders = ("maps", "datasets", "foregrounds", "simulated", "downloads", "work")
    nested = [path for folder in folders for path in (root / folder).rglob(".partial-*")]
    return [*root.glob(".partial-*"), *nested]
