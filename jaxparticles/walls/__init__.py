"""Walls, and how far particles are from them."""

from jaxparticles.walls.distance import along, contact_distance, distance_to, gap_rounding, gaps
from jaxparticles.walls.release import check_release, overlaps
from jaxparticles.walls.wall import Distance, Wall, Walls, as_walls, can_bounce, frozen_wall

__all__ = [
    "Distance",
    "Wall",
    "Walls",
    "along",
    "as_walls",
    "can_bounce",
    "check_release",
    "contact_distance",
    "distance_to",
    "frozen_wall",
    "gap_rounding",
    "gaps",
    "overlaps",
]
