"""Zeros of any holomorphic function f, given its logarithmic derivative. Knows nothing of ODEs.

A search takes these steps.

1. `partition` applies Cauchy's theorem to the coefficients that f is made from. If they are singular in the region,
   `singularities` finds their cuts and poles on a lattice, and the rest is divided into cells that pass the test.
2. `zeros` counts the zeros in each cell, as the integral of f'/f on the adaptive Gauss panels of `contour`, and checks
   the count against a rougher version of f. `counting` divides out the roots that lie beside a panel, so that a long,
   thin box costs about 30 values of f for each root.
3. `locate` takes a few roots at a time from the moments of what is left, and polishes them by Aberth's iteration. It
   divides a cell that has more, and encloses a cluster in smaller and smaller circles.
4. `noise` sifts the cells in which errors drown f.
5. `certify` gives each root its error. For a simple one that is the sum of twice its move on the rougher version, a
   multiple of the scatter that rounding gives to Newton's steps, what remains of the iteration, and the rounding of λ.
"""
