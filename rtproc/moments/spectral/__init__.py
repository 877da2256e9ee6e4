"""Clutter filtering and the likelihood estimator; docs/clutter.md and docs/likelihood.md."""
