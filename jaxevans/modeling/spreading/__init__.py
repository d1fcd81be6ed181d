"""The speed at which a disturbance invades an unstable uniform state of a PDE."""
