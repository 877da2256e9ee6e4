"""Bias indices, statistical errors and confidence."""
