"""Examples 1 to 4 of Georgoulis, Hall and Makridakis, and their comparison of estimators.

"An a posteriori error bound for discontinuous Galerkin approximations of convection-diffusion
problems":

    -eps u'' + b u' + c u = f,

with an estimator whose effectivity in the method's own energy norm stays bounded as eps goes to 0,
and at 0. Example 5 is in ``coarsening.py``.
"""

from dataclasses import replace

from common import check, show, small

import dgapost

SMALL = small(__doc__)


def run(name: str, eps: float, *settings: str) -> dgapost.Step:
    """Solve a catalogue problem."""
    return dgapost.solve(**dgapost.load(name, f"parameters.eps={eps}", *settings))


def report(title: str, rows: dict[float, list[float]], low: float, high: float) -> None:
    """Print the effectivities for each eps, and check their range."""
    show(f"\n{title}\n{'eps':>8}{'least':>8}{'most':>8}{'last':>8}")
    for eps, values in rows.items():
        show(f"{eps:8.0e}{min(values):8.2f}{max(values):8.2f}{values[-1]:8.2f}")
    inside = all(low <= value <= high for values in rows.values() for value in values)
    check(f"the effectivity stays between {low} and {high}", inside)


def effectivities(name: str, values: list[float]) -> dict[float, list[float]]:
    """Return the effectivity on each level, for each eps."""
    chosen = values[:: len(values) - 1] if SMALL else values
    size = ["adapt.max_levels=6"] if SMALL else []
    return {eps: [x["effectivity"] for x in run(name, eps, *size).history] for eps in chosen}


powers = [10.0**-n for n in range(8)]
report("Example 1, uniform meshes", effectivities("ghm_1", [*powers[:5], 0]), 0.9, 3.6)
report("Example 2, adaptive meshes", effectivities("ghm_2", [0, *powers]), 0.9, 3.6)
report("Example 3, adaptive meshes", effectivities("ghm_3", powers[1:]), 0.9, 20)


# Example 4 has a closed form only at eps = 0. For eps = 1e-4 that, times the two layer profiles,
# is exact to about 2e-3. For eps = 1e-2, degree 4 on the same mesh serves as the exact solution.
def example_4(eps: float) -> list[float]:
    """Return the effectivity on each level."""
    size = f"adapt.max_dofs={2_000 if SMALL else 30_000}"
    if eps < 1e-3:
        layers = "(1 - exp(sqrt(2)*(x - 1)/eps)) * (1 - exp((y - 1)/eps))"
        exact = f"equation.exact=(1 - exp(-min(x/sqrt(2), y))) * where(eps > 0, {layers}, 1)"
        return [level["effectivity"] for level in run("ghm_4", eps, size, exact).history]
    case, values = dgapost.load("ghm_4", f"parameters.eps={eps}", size), []
    for step in dgapost.iterate(**case):
        here = case | {"domain": step.domain, "adapt": dgapost.Adapt(max_levels=1)}
        reference = dgapost.solve(**here | {"method": dgapost.Method("sipg", 4)}).potential()
        measured = dgapost.solve(**here | {"problem": replace(case["problem"], exact=reference)})
        values.append(measured.effectivity)
    return values


report("Example 4, adaptive meshes", {eps: example_4(eps) for eps in (1e-2, 1e-4, 0)}, 0.9, 4.2)

# Section 6.4 divides all three estimates by the same error, that in the norm (2.5).
NAMES = "vanishing-viscosity", "schoetzau-zhu", "flux-augmented"
show(
    "\nSection 6.4: the largest effectivity on Example 1\n     eps"
    + "".join(f"{n:>21}" for n in NAMES)
)
for eps in (1, 1e-4) if SMALL else powers[:5]:
    runs = [
        run("ghm_1", eps, f"estimator.name={name}", "adapt.max_levels=7").history for name in NAMES
    ]
    worst = [max(a["estimate"] / b["error"] for a, b in zip(history, runs[0])) for history in runs]
    show(f"{eps:8.0e}" + "".join(f"{value:21.2f}" for value in worst))
check("at eps = 1e-4 only the first is still small", worst[0] < 3.6 < min(worst[1:]))

show("\nSection 6.4: the error in the norm (2.5) on Example 2, at about 200 unknowns")
for eps in (1e-5,) if SMALL else powers[5:]:
    for name in NAMES[:2]:
        last = run("ghm_2", eps, f"estimator.name={name}", "adapt.max_dofs=200")
        here = dgapost.load("ghm_2", f"parameters.eps={eps}", "adapt.max_levels=1")
        error = dgapost.solve(**here | {"domain": last.domain}).error
        show(f"{eps:8.0e}  driven by {name:20}{last.dofs:5d} unknowns  {error:.3e}")
