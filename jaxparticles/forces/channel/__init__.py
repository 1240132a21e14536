"""The inertial lift on a neutrally buoyant sphere between two walls."""
