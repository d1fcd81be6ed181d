"""The limits of double precision."""

import numpy as np

EPS = 2.0**-52  # the distance from 1 to the next double
TINY = 1e-300  # stands in for a size of zero in a divisor, and is below any size that has digits
GENERIC = np.exp(0.7j)
