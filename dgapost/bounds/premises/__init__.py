"""What is proven of a problem's data on one mesh: approximants, ranges, and the hypotheses."""
