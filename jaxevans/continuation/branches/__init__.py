"""Families of waves and steady states: following them, counting what grows, and finding where that changes."""
