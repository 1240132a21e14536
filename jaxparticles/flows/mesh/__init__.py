"""A flow given at the points of a mesh of triangles or tetrahedra."""
