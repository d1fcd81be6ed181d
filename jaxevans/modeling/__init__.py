"""Ways to build a `Problem` from what users have."""
