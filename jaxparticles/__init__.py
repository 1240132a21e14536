"""Ensembles of small spheres in flows, with a cheap history force, in JAX."""

from jaxparticles import flows, models
from jaxparticles.collisions import Collisions
from jaxparticles.diffusion import Diffusion
from jaxparticles.errors import AccuracyWarning, InputError, RangeWarning, StoppedWarning
from jaxparticles.flows import AnalyticFlow, GridFlow, LinearFlow, MeshFlow, NavierStokes
from jaxparticles.forces.channel.lift import channel_lift
from jaxparticles.inference import Fit, fit, log_likelihood
from jaxparticles.io.results.reader import read_result
from jaxparticles.io.tracks.reader import read_tracks
from jaxparticles.io.velocity.reader import read_flow
from jaxparticles.jobs.to_file import simulate_to_file
from jaxparticles.kernels import Surrogate, kernel, steady_kernel
from jaxparticles.matter import Bubbles, Fluid, Spheres, Tracers
from jaxparticles.prescribed.loads import loads
from jaxparticles.properties import Evolving
from jaxparticles.solver.result import Result
from jaxparticles.solver.simulate import simulate
from jaxparticles.solver.stepper import Stepper
from jaxparticles.statistics.pairs import pair_statistics
from jaxparticles.status import Status
from jaxparticles.tracks import Tracks
from jaxparticles.version import __version__ as __version__
from jaxparticles.walls import Wall

__all__ = [
    "AccuracyWarning",
    "AnalyticFlow",
    "Bubbles",
    "Collisions",
    "Diffusion",
    "Evolving",
    "Fit",
    "Fluid",
    "GridFlow",
    "InputError",
    "LinearFlow",
    "MeshFlow",
    "NavierStokes",
    "RangeWarning",
    "Result",
    "Spheres",
    "Status",
    "Stepper",
    "StoppedWarning",
    "Surrogate",
    "Tracers",
    "Tracks",
    "Wall",
    "channel_lift",
    "fit",
    "flows",
    "kernel",
    "loads",
    "log_likelihood",
    "models",
    "pair_statistics",
    "read_flow",
    "read_result",
    "read_tracks",
    "simulate",
    "simulate_to_file",
    "steady_kernel",
]
