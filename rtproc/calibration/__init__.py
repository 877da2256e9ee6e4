"""Calibration offsets from the weather itself."""
