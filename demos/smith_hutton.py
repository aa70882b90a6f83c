"""Smith and Hutton's problem: a front carried round a bend.

    -eps Lap u + b . grad u = 0 on (-1,1) x (0,1),    b = (2y (1 - x^2), -2x (1 - y^2)).

The front enters through the left half of the bottom and leaves through the right half.
"""

from common import check, keep, show, show_levels, small

import dgapost

size = 10_000 if small(__doc__) else 100_000
last = dgapost.solve(**dgapost.load("smith_hutton", f"adapt.max_dofs={size}"))
show_levels(last.history, every=2)

for x, published in (0.4, 1.84), (0.5, 0.95), (0.6, 0.15):
    (value,) = last.evaluate([x, 0])
    check(f"u({x}, 0) = {value:.3f}, against {published}", abs(value - published) < 0.02)

# The reconstructed flux is conservative, so what enters leaves. "bottom" is inlet plus outlet.
flows = {name: last.boundary_flux[name] for name in ("inlet", "outlet", "left", "right", "top")}
show(", ".join(f"{name} {flow:+.6f}" for name, flow in flows.items()))
check("the outflows add up to 0", abs(sum(flows.values())) < 1e-9)
keep(last, "smith_hutton")
