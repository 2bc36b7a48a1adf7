"""From channels to the powers that a fit or an assessment works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmbmerge.arrays import Vector
from cmbmerge.fitting.bandpowers import Bandpowers
from cmbmerge.fitting.common_resolution import View, views_of
from cmbmerge.fitting.maps import band_count, in_order, overlapping, simplified
from cmbmerge.model.channel import Channel, Correlation, noise_coefficients
from cmbmerge.model.foregrounds import Profile
from cmbmerge.sphere.pixels import Pixels

_ZONE_PIXELS = 300  # the fewest that make a zone
_FLOOR = 1e-2  # of a profile's mean, below which it does not raise a pixel's weight
_TRUSTED = 0.1  # of the taper's peak, from which a pixel helps to place the zones
_FAINT_ZONE = 0.2  # the quantile of brightness at the first zone's centre
_BRIGHT_ZONE = 0.95  # and at the last one's
_ALIKE = 0.02  # in ln D, below which two zones are one


@dataclass(frozen=True)
class Measurements:
    """The views of all groups of overlapping maps, those of the most informative group first."""

    views: Sequence[View]
    cl: Vector
    coefficients: Mapping[frozenset[str], float]

    @classmethod
    def of(
        cls,
        channels: Sequence[Channel],
        cl: Vector,
        correlations: Sequence[Correlation] = (),
        lmax: int | None = None,
    ) -> Measurements:
        maps = in_order(channels)
        groups = overlapping([simplified(channel) for channel in maps]) if len(maps) > 1 else []
        views = [view for group in groups for view in views_of(group, cl, lmax)]
        return cls(views, cl, noise_coefficients(maps, correlations))

    @property
    def maps(self) -> list[Channel]:
        """Those that are in some view."""
        return in_order(list({m.name: m for view in self.views for m in view.maps}.values()))

    def within(self, window: Profile) -> Measurements:
        """With all the sky weighted by `window`, which runs from 0 to 1."""
        views = []
        for view in self.views:
            weight = window.on(view.pixels)
            views.append(replace(view, trust=view.trust * weight, taper=view.taper * weight))
        return replace(self, views=[view for view in views if view.is_usable])

    def share_outside(self, pixels: Pixels) -> float:
        """The share of `pixels` that is in no view of two or more bands."""
        places = pixels.sample()
        views = (view for view in self.views if band_count(view.maps) > 1)
        return 1 - float(np.mean(np.any([v.pixels.rows_at(places) >= 0 for v in views], axis=0)))

    def powers(self, profiles: Sequence[Profile | None] = (), zones: int = 1) -> list[Bandpowers]:
        """In `zones` from faint to bright, weighted to even out what `profiles` say."""
        distinct = list({id(p): p for p in profiles if p is not None}.values())
        return [
            Bandpowers(view, _zones(view, distinct, zones), self.cl, self.coefficients)
            for view in self.views
        ]


def _zones(view: View, profiles: Sequence[Profile], count: int) -> list[Vector]:
    """Soft zones, whose squares sum to 1, each divided by the profiles' geometric mean."""
    if not profiles:
        return [np.ones(view.pixels.size)]
    values = np.array([profile.on(view.pixels) for profile in profiles])
    values = np.maximum(values, _FLOOR * values.mean(axis=1, keepdims=True) + 1e-300)
    logs = np.log(values / values.max(axis=1, keepdims=True)).mean(axis=0)
    count = min(count, int(view.taper.sum() / _ZONE_PIXELS))
    known = logs[view.taper > _TRUSTED * view.taper.max()]
    centres = np.quantile(known, np.linspace(_FAINT_ZONE, _BRIGHT_ZONE, max(count, 1)))
    if count < 2 or np.diff(centres).min() < _ALIKE:
        return [np.exp(-logs)]
    place = np.interp(logs, centres, np.arange(count))
    distances = np.minimum(np.abs(place - np.arange(count)[:, None]), 1)
    return list(np.cos(np.pi / 2 * distances) * np.exp(-logs))
