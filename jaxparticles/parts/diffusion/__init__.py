"""Random displacements, by Brownian motion and by eddies."""
