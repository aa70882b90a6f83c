"""Kellogg's checkerboard.

    -div(a grad u) = 0 on (-1,1)^2,    a = 161.45 in quadrants 1 and 3, and 1 elsewhere.

The solution behaves as r^0.1, so uniform meshes converge as dofs^(-0.05). An estimator that
ignores the contrast refines along the interfaces; one that is robust refines at the origin, and
its effectivity stays put while the cells there shrink by many orders of magnitude.
"""

from common import check, keep, rate, show_levels, small

import dgapost

# `dgapost new kellogg` prints the file that this loads.
size = 4_000 if small(__doc__) else 200_000
last = dgapost.solve(**dgapost.load("kellogg", "estimator.name=residual", f"adapt.max_dofs={size}"))

show_levels(last.history, every=4)
slope = rate(last.history)
check(f"the error falls as dofs^{slope:.2f}, and uniformly as dofs^-0.05", slope < -0.25)
ratios = [level["effectivity"] for level in last.history]
check(
    f"the effectivity stays in [{min(ratios):.2f}, {max(ratios):.2f}]",
    max(ratios) < 5 * min(ratios),
)
keep(last, "kellogg")
