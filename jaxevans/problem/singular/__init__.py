"""`Regular` ends. Each is restated as a regular one, in variables that stretch its neighbourhood."""
