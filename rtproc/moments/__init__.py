"""Covariances, noise, clutter, estimators and thresholds."""
