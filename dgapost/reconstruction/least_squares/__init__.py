"""Choose the potential and the flux together, so that the hypercircle's radius is least.

Without a reaction, the residual of s holds b . grad(u - s), and the flux that balances it has the
size of the error times the cell's Peclet number. An upwind solve does not heed that. This
first-order-system least-squares solve does. Nothing here is part of a proof.
"""
