"""Bubble-stabilized DG: Tables 1 to 4 of Stamm.

"A posteriori estimates for the Bubble Stabilized Discontinuous Galerkin Method":

    -div(eps grad u) + tau u = f,

with P1 and the bubble x . x on each cell, and no penalty. The meshes are unstructured, as the
paper's are, but not the same ones. The problem of Table 3 is never stated; Kellogg's stands in.
"""

from common import check, run, show, show_levels, small

SMALL = small(__doc__)

# For each table: its problem, then for 1 / h the error, eff_eta and eff_osc as published.
TABLES = {
    "Table 1": (
        ["stamm_1"],
        {
            5: (0.330, 0.727, 0.724),
            10: (0.171, 0.724, 0.722),
            20: (0.0850, 0.723, 0.723),
            40: (0.0442, 0.729, 0.729),
        },
    ),
    "Table 2": (
        ["stamm_2"],
        {
            5: (0.134, 0.651, 0.651),
            10: (0.0864, 0.652, 0.652),
            20: (0.0562, 0.670, 0.670),
            40: (0.0351, 0.658, 0.658),
        },
    ),
    "Table 4, tau = 1": (
        ["stamm_3", "parameters.tau=1"],
        {
            10: (0.241, 0.713, 0.713),
            20: (0.124, 0.721, 0.721),
            40: (0.0614, 0.724, 0.724),
            80: (0.0309, 0.726, 0.726),
        },
    ),
    "Table 4, tau = 100": (
        ["stamm_3", "parameters.tau=100"],
        {
            10: (0.571, 0.993, 0.961),
            20: (0.306, 0.798, 0.783),
            40: (0.151, 0.739, 0.736),
            80: (0.0769, 0.727, 0.726),
        },
    ),
    "Table 4, tau = 1000": (
        ["stamm_3", "parameters.tau=1000"],
        {
            10: (1.97, 2.879, 2.842),
            20: (1.25, 1.517, 1.440),
            40: (0.640, 0.923, 0.904),
            80: (0.327, 0.782, 0.776),
        },
    ),
}

for title, (case, rows) in TABLES.items():
    show(f"\n{title}, with the published values in brackets")
    show(f"{'h':>7}{'error':>18}{'eff_eta':>18}{'eff_osc':>18}{'c_eta,osc':>11}{'data_f,g':>10}")
    deviations = []
    for n, published in list(rows.items())[2:3] if SMALL else rows.items():
        step = run(*case, f"mesh.n={n}", "adapt.max_levels=1")
        ratio, data = (step.estimate.quantities[key] for key in ("c_eta_osc", "data_fg"))
        found = step.error, step.effectivity, step.effectivity / ratio
        columns = "".join(f"{f'{a:.3g} ({b:.3g})':>18}" for a, b in zip(found, published))
        show(f"{1 / n:7.4g}{columns}{ratio:11.5f}{data:10.3g}")
        deviations += [abs(a / b - 1) for a, b in zip(found[1:], published[1:])]
    worst = max(deviations[-4:])
    check(f"on the finest meshes the effectivities are within {worst:.1%}", worst < 0.1)

show("\nFor Table 3, Kellogg's problem. The table's effectivity is 0.957 on all meshes.")
uniform = "method.name=bsdg", "mesh.n=5", "adapt.marking=uniform"
levels = run("kellogg", *uniform, f"adapt.max_levels={2 if SMALL else 4}").history
show_levels(levels)
values = [level["effectivity"] for level in levels]
check("the effectivity is within 5% of that", all(abs(v / 0.957 - 1) < 0.05 for v in values))
fall = 1 - levels[-1]["error"] / levels[-2]["error"]
check(f"halving h takes only {fall:.1%} off the error, and 4.9% in the table", 0 < fall < 0.1)

show("\nKellogg's problem, adaptive")
last = run("kellogg", "method.name=bsdg", f"adapt.max_dofs={600 if SMALL else 20_000}")
show_levels(last.history, every=5)
ratio = last.estimate.quantities["c_eta_osc"]
check("with no source the two estimators coincide", abs(ratio - 1) < 1e-6)
