"""What the shape of the domain does to a problem: curved cells, and bodies of revolution."""
