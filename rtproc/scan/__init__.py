"""Pulses into dwells, rays into sweeps and volumes."""
