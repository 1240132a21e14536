"""The making of the wake's surrogate: its paths, their exact responses, and its training."""
