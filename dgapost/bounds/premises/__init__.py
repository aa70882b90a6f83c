"""What is proven of a problem's data on one mesh: stand-ins, ranges, and the hypotheses."""
