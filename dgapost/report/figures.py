"""Figures in Matplotlib: convergence, effectivity, lines in 1D, and the frames of the views."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator
from matplotlib.tri import Triangulation

from dgapost.report.fields import Fields
from dgapost.report.scenes import AXES, Scene


def png(figure: Figure) -> bytes:
    """Return a figure's file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=150, bbox_inches="tight", metadata={"Software": None})
    return file.getvalue()


def _axes(height: float = 4, **labels: str) -> Any:
    axes = Figure(figsize=(6.4, height)).add_subplot(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _finish(axes: Any) -> Figure:
    """Add a grid, and label logarithmic axes that span little at 1, 2 and 5."""
    axes.grid(alpha=0.3)
    for axis in axes.xaxis, axes.yaxis:
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and 5 * low < high < 200 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:,g}")
            axis.set_minor_formatter("")
    return axes.figure


def history(levels: Sequence[Mapping[str, Any]]) -> dict[str, Figure]:
    """Plot the estimate against the unknowns, and the effectivity if the error is known."""
    dofs = np.array([level["dofs"] for level in levels])
    goals = [level.get("goal") for level in levels]
    series = {
        "estimate": [level["estimate"] for level in levels],
        "true error": [level["error"] for level in levels],
        "lower bound": [level["lower_bound"] for level in levels],
        "width of the goal's interval": [goal and goal["upper"] - goal["lower"] for goal in goals],
    }
    figures, axes = {}, _axes(xlabel="unknowns", xscale="log", yscale="log")
    for number, (name, values) in enumerate(series.items()):
        if any(values):
            shown = np.array([value or np.nan for value in values])
            late = (np.arange(len(dofs)) >= len(dofs) // 2) & (shown > 0)
            if late.sum() > 2 and dofs[late].max() > 2 * dofs[late].min():
                name += f", slope {np.polyfit(np.log(dofs[late]), np.log(shown[late]), 1)[0]:.2f}"
            axes.plot(dofs, shown, f"C{number}" + "osv^"[number] + "-", markersize=4, label=name)
    if axes.lines:
        axes.legend(frameon=False)
        figures["convergence"] = _finish(axes)
    ratios = np.array([level["effectivity"] or np.nan for level in levels])
    if np.isfinite(ratios).any():
        wide = np.nanmax(ratios) > 20 * min(np.nanmin(ratios), 1)
        axes = _axes(xlabel="unknowns", ylabel="estimate / true error", xscale="log")
        axes.set_yscale("log" if wide else "linear")
        axes.axhline(1, color="0.4", linewidth=0.8)
        axes.plot(dofs, ratios, "o-", markersize=4)
        figures["effectivity"] = _finish(axes)
    return figures


def lines(fields: Fields) -> dict[str, Figure]:
    """Plot a level in one dimension. Each cell has its own curve, so jumps show as gaps."""
    cells = np.arange(len(fields.keys))
    count = max(4000 // len(cells), fields.element["degree"] + 1)
    x, u = fields.sample(cells, np.linspace(0, 1, count)[:, None])
    ends = fields.corners[..., 0]
    steps = {
        "mesh": ("cell size", np.ptp(ends, axis=1)),
        "indicators": ("indicator", fields.indicators),
    }
    curves = {"solution": (fields.name, np.stack([x[..., 0], u], axis=2))}
    for name, (label, values) in steps.items():
        curves[name] = label, np.stack([ends, np.column_stack([values, values])], axis=2)
    figures = {}
    for name, (label, points) in curves.items():
        axes = _axes(xlabel="x", ylabel=label)
        if name in steps and points[..., 1].max() > 0:
            axes.set_yscale("log", nonpositive="mask")
        broken = np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        axes.plot(*broken.reshape(-1, 2).T, solid_capstyle="round")
        figures[name] = _finish(axes)
    return figures


def _paint(axes: Any, scene: Scene, scale: ScalarMappable) -> None:
    """Draw a scene without OpenGL, from the back to the front."""
    order = np.argsort(scene.points[..., 2].sum(axis=1), kind="stable")
    x, values, width = scene.points[order, :, :2], scene.values[order], 0.2 * scene.line_width
    if scene.dim == 3 and len(scene.edges):
        colours = scale.to_rgba(values[:, 0])[:, :3] * scene.light()[order, None]
        axes.add_collection(PolyCollection(x, facecolors=colours, edgecolors="#223", lw=width))
        return
    colours = scale.to_rgba(values.ravel())
    colours[:, :3] *= np.repeat(scene.light()[order], 3)[:, None]
    triangles = Triangulation(*x.reshape(-1, 2).T, np.arange(values.size).reshape(-1, 3))
    axes.add_collection(TriMesh(triangles, facecolors=colours))
    axes.add_collection(LineCollection(scene.edges[..., :2], colors="#223", lw=width))


def view(scene: Scene, pixels: np.ndarray | None) -> Figure:
    """Give a scene its axes and its key. Without rendered pixels, it is painted here."""
    width, height = scene.pixels
    axes = _axes(float(np.clip(5 * height / width, 2.2, 5.6)), xlabel="x", ylabel="y")
    scale = ScalarMappable(Normalize(*scene.limits), matplotlib.colormaps[scene.colours])
    (left, bottom, _), (right, top, _) = scene.box
    if pixels is None:
        _paint(axes, scene, scale)
    else:
        axes.imshow(pixels, extent=(left, right, bottom, top))
    axes.set(
        xlim=(left, right),
        ylim=(bottom, top),
        aspect="equal" if min(width, height) > 100 else "auto",
    )
    if scene.dim == 3:
        axes.set_axis_off()
        for name, end in zip("xyz", 0.07 * AXES[3][:2].T):
            style = {"xycoords": "axes fraction", "ha": "center", "va": "center"}
            arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
            axes.annotate(
                name, (0.05, 0.04), np.array([0.05, 0.04]) + 1.3 * end, arrowprops=arrow, **style
            )
    if not scene.legend:
        axes.figure.colorbar(scale, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label=scene.label)
    elif 1 < len(scene.legend) <= 12:
        handles = [Patch(color=scale.to_rgba(n)) for n in range(len(scene.legend))]
        # A dollar would start a formula, and Matplotlib hides a name that starts with "_".
        names = [" " + name[:40].replace("$", r"\$") for name in scene.legend]
        axes.legend(handles, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes.figure
