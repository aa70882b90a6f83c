"""Estimators, their reconstructions, and the norms in which they measure the error.

An estimator is a subclass of ``estimate.Procedure``, and one entry in ``catalogue``.
"""

from dgapost import runtime

runtime.start()
