"""Particles that touch each other, and may merge."""
