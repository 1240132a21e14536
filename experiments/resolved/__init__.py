"""The Navier-Stokes equations around one sphere, against which the force models are measured."""
