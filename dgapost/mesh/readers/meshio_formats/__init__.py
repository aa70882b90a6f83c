"""The formats that meshio reads, each with what meshio drops or misreads of it."""
