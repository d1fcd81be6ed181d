"""From a problem to D: meshes, end subspaces, steppers, representations, and the scan that joins them."""
