"""Choose the mesh and each cell's degree together. No bound depends on what is chosen here."""
