"""The OpenFOAM cases behind `experiments/openfoam_bend.py`."""
