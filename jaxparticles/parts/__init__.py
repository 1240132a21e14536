"""The features that plug into the step. `choice.py` says which of them a run has."""
