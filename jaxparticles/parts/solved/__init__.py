"""A flow that is solved beside the particles, and their push on it."""
