"""`Outgoing` ends. Each is restated as a wall out in the tail, whose rows are continued in λ from the anchor."""
