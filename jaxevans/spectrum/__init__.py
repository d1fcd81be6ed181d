"""Zeros of D: regions, Newton's method, counting, locating, eigenfunctions and maps."""
