"""Foreground models and noise levels from the data, and how well a model describes them."""

from cmbmerge.fitting.assessment import Assessment, assess
from cmbmerge.fitting.foregrounds import Fit, fit_foregrounds
from cmbmerge.fitting.noise_levels import fit_noise
from cmbmerge.fitting.residuals import with_leftover

__all__ = ["Assessment", "Fit", "assess", "fit_foregrounds", "fit_noise", "with_leftover"]
