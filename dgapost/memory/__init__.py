"""The memory that a run may take, and what happens when it runs out."""
