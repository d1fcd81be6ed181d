"""From a computed wave or steady state to its eigenvalue problem. `travelling_wave` and `from_pde` share all of it."""
