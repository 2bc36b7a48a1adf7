"""Approximate inverses of the covariance of the contrasts, for conjugate gradients."""
