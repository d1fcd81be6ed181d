"""The limits of double precision, and a direction that avoids special values."""

import numpy as np

EPS = 2.0**-52  # This is the distance from 1 to the next double.
TINY = 1e-300  # This stands in for a size of zero in a divisor, and is below any size that has digits.
# A relative difference below these counts as rounding.
ROUNDED_VALUE = 1e-14  # This is about 50 units in the last place, which covers one evaluation of a formula.
ROUNDED_SUM = 1e-13  # Ten times as much covers a long sum, a small factorization, or the worst of many values.
# Poles, cuts and roots tend to lie on the axes, so a λ with nothing special about it is taken in this direction.
GENERIC = np.exp(0.7j)
