"""From a solver's mesh, with cells of any shape, to the simplices of a `MeshFlow`."""
