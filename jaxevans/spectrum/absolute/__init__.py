"""The absolute spectrum of the far fields, and the exponential weights that push the essential spectrum towards it."""
