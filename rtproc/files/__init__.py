"""Moment files and pictures."""
