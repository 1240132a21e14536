import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def unoptimised(compilation):
    """These runs have a few particles each, so optimising costs more than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
