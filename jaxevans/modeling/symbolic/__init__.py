"""From SymPy equations to a first-order problem."""
