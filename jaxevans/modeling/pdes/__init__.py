"""From a PDE in SymPy to the stability problem of its travelling wave."""
