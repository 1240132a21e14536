"""Walls, on which particles stick, bounce or rest."""
