"""The one solver for the profiles of fronts, pulses and wave trains. It runs on the host, so it compiles nothing."""
