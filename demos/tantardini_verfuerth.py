"""Error-dominated oscillation: layers, a line source, and a source that oscillates fast.

Tantardini and Verfuerth, "Robust a posteriori error estimators with error-dominated oscillation
for the reaction-diffusion equation":

    -Lap u + kappa^2 u = f,

with continuous P1 elements. f may be as rough as the equation allows.
"""

from common import check, rate, run, show, show_levels, small

SMALL = small(__doc__)
SIZE = f"adapt.max_dofs={300 if SMALL else 20_000}"

show("Boundary layers: the least and the most that a level has of")
show(f"{'kappa':>8}{'meshes':>10}{'(star + oscillation) / error':>30}{'with Proposition 3.6':>24}")
ratios = []
for kappa in (1, 1e6) if SMALL else (1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6):
    for marking in "uniform", "doerfler":
        last = run("reaction_layers", f"parameters.kappa={kappa}", f"adapt.marking={marking}", SIZE)
        explicit, literal = (
            [(x[table][key] + x["parts"]["oscillation"]) / x["error"] for x in last.history]
            for table, key in (("parts", "star"), ("quantities", "proposition_3_6"))
        )
        ranges = [f"{min(values):.2f} to {max(values):.2f}" for values in (explicit, literal)]
        show(f"{kappa:8.0e}{marking:>10}{ranges[0]:>30}{ranges[1]:>24}")
        ratios += explicit
spread = max(ratios) / min(ratios)
check(f"the ratio varies by a factor of {spread:.2f}", spread < 4)

show("\nA source on the line x = 0")
last = run("line_source", f"adapt.max_dofs={2_000 if SMALL else 20_000}")
show_levels(last.history, every=2)
check(f"the error falls as dofs^{rate(last.history):.2f}", abs(rate(last.history) + 0.5) < 0.1)

show("\nThe same with 21 half waves along the line, on 32 cells")
show(f"{'kappa':>8}{'effectivity':>13}")
WAVES = (
    "parameters.k=sqrt(kappa^2 + (21*pi/2)^2)",
    'equation.interface_source={line = "2 * k * cos(21*pi*y/2) / tanh(k)"}',
    "equation.exact=cos(21*pi*y/2) * (exp(-k*abs(x)) - exp(k*(abs(x) - 2))) / (1 - exp(-2*k))",
    "adapt.max_levels=1",
)
ratios = []
for kappa in (1, 1e6) if SMALL else (1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6):
    ratios.append(run("line_source", f"parameters.kappa={kappa}", *WAVES).history[0]["effectivity"])
    show(f"{kappa:8.0e}{ratios[-1]:13.2f}")
check("it is robust in kappa", min(ratios) > 0.5 and max(ratios) < 4 * min(ratios))

show("\nA fast source: the oscillation over the error")
show(f"{'dofs':>8}{'classical':>12}{'error-dominated':>18}")
settings = "adapt.marking=uniform", f"adapt.max_levels={1 if SMALL else 5}"
runs = [
    run("fast_source", *settings, f"estimator.name={e}") for e in ("residual", "error-dominated")
]
classical, new = ([x["parts"]["oscillation"] / x["error"] for x in r.history] for r in runs)
for level, one, other in zip(runs[0].history, classical, new):
    show(f"{level['dofs']:8d}{one:12.2f}{other:18.2f}")
check("only the classical oscillation swamps the error", max(new) < 2 and max(classical) > 10)
