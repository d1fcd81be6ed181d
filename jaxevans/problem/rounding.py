"""How much rounding may change a number, relative to its size. A smaller difference counts as none."""

ROUNDED_VALUE = 1e-14  # This is about 50 units in the last place, which covers one evaluation of a formula.
ROUNDED_SUM = 1e-13  # Ten times as much covers a long sum, a small factorization, or the worst of many values.
