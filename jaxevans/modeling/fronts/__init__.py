"""Travelling waves of reaction–diffusion systems: the profile, the speed and the linearization."""
