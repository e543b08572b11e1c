"""Immutable plain-array values, and the one time loop."""
