"""Pictures of results, and files for ParaView.

`import jaxparticles` leaves this package out, because matplotlib is slow to load. Write
`from jaxparticles.plotting import animate, plot_tracks`.
"""

from jaxparticles.plotting.deposits import plot_deposits
from jaxparticles.plotting.export import write_vtk
from jaxparticles.plotting.tracks import animate, plot_tracks
from jaxparticles.plotting.vorticity import plot_vorticity

__all__ = ["animate", "plot_deposits", "plot_tracks", "plot_vorticity", "write_vtk"]
