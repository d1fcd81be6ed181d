"""The limits of double precision."""

TINY = 1e-300  # stands in for a size of zero in a divisor, and is below any size that has digits
