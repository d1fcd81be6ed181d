"""Zeros of any holomorphic function, given its logarithmic derivative. Knows nothing of ODEs."""
