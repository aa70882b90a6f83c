"""Turn a study's problem into one for ``degree = "auto"``."""

from dataclasses import replace

import dgapost


def with_auto(arguments):
    """Return the arguments of ``solve`` less those that need a fixed degree."""
    estimator = arguments.get("estimator")
    return arguments | {
        "method": dgapost.Method(arguments["method"].name, "auto"),
        "estimator": getattr(estimator, "name", estimator),
        "adapt": replace(arguments["adapt"], coarsen=0, refinement="conforming"),
    }
