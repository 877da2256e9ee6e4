"""Differential phase: unfolding, KDP, backscatter phase and attenuation."""
