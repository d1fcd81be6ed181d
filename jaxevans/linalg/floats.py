"""The limits of double precision, and a direction that avoids special values."""

import numpy as np

EPS = 2.0**-52  # This is the distance from 1 to the next double.
TINY = 1e-300  # This stands in for a size of zero in a divisor, and is below any size that has digits.
# Poles, cuts and roots tend to lie on the axes, so a λ with nothing special about it is taken in this direction.
GENERIC = np.exp(0.7j)
