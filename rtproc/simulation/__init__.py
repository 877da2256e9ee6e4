"""Simulated I/Q with known truth."""
