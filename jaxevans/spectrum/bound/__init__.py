"""A bound on the region that holds all unstable eigenvalues, found from A frozen in layers."""
