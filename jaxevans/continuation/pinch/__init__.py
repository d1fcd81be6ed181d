"""Saddle points of a mode's frequency in the complex wavenumber, which tell absolute instability from convective."""
