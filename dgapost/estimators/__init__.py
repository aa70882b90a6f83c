"""Estimators, their reconstructions, and the norms in which they measure the error.

An estimator is a module with a subclass ``Estimation`` of ``estimate.Procedure``, and one line
in ``registry``.
"""

from dgapost import runtime

runtime.start()
