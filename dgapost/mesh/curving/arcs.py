"""Meet a conic exactly: an arc of one is a rational quadratic Bezier curve.

With the ends a and b, their middle m, the control point p and the weight w, the point at t is
x + D / (1 + V), where x = a + t (b - a) and

    V = 2 (w - 1) t (1 - t),        D = 2 t (1 - t) (w (p - m) + (w - 1) (m - x)).
"""

from collections.abc import Callable

import numpy as np

ROUND_OFF = 1e-14
"""The share of its largest coordinate by which a point may miss a curve, and lie on it."""

_FLATTEST = 3e-9
"""Below this share for an arc's height, round-off decides its weight, and a cubic meets it."""

_FITTED, _CHECKED = np.array([0.25, 0.5, 0.75]), np.array([0.08, 0.35, 0.65, 0.92])


def _chord(ends: np.ndarray, t: np.ndarray) -> np.ndarray:
    return ends[:, :1] + t[:, None] * (ends[:, 1:] - ends[:, :1])


def _terms(ends: np.ndarray, control: np.ndarray, weight: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return D, and V as a last axis. ``control`` is p - m."""
    bubble = (2 * t * (1 - t))[:, None]
    w = weight[:, None, None]
    back = (0.5 - t)[:, None] * (ends[:, 1:] - ends[:, :1])
    return np.concatenate([bubble * (w * control[:, None] + (w - 1) * back), bubble * (w - 1)], 2)


def _through(ends: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return p - m and w of the conic through the ends and three more points, or NaN.

    In coordinates in which the ends are (-1, 0) and (1, 0), it is u^2 - 1 + v (A + B u + C v) = 0,
    with A = 2 / p_v, B = -2 p_u / p_v and C = (p_u^2 - 1 + 1 / w^2) / p_v^2.
    """
    along = (ends[:, 1] - ends[:, 0]) / 2
    across = along[:, ::-1] * (-1, 1)
    offsets = points - ends[:, :1] - along[:, None]
    u, v = ((offsets * axis[:, None]).sum(axis=2).T / (along**2).sum(1) for axis in (along, across))
    right = (1 - u**2) / v
    du = u[1:] - u[0]
    dv = v[1:] - v[0]
    rise = right[1:] - right[0]
    determinant = du[0] * dv[1] - du[1] * dv[0]
    b = (rise[0] * dv[1] - rise[1] * dv[0]) / determinant
    c = (du[0] * rise[1] - du[1] * rise[0]) / determinant
    a = right[0] - b * u[0] - c * v[0]
    p_u = -b / a
    p_v = 2 / a
    return p_u[:, None] * along + p_v[:, None] * across, 1 / np.sqrt(c * p_v**2 + 1 - p_u**2)


def conic_terms(
    ends: np.ndarray, onto: Callable[[np.ndarray], np.ndarray], t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the edges (edge, end, axis) whose curves are conics, and return D and V at some t.

    ``onto`` projects points on each edge's curve. The flags rest on samples, and prove nothing.
    """
    chord = _chord(ends, _FITTED)
    reach = np.abs(ends).max(axis=(1, 2))
    points = onto(chord)
    with np.errstate(all="ignore"):
        control, weight = _through(ends, points)
    length = np.abs(ends[:, 1] - ends[:, 0]).max(axis=1)
    flags = np.abs(points - chord).max(axis=(1, 2)) > _FLATTEST * reach
    flags &= (weight > 0.1) & (weight < 10) & (np.abs(control).max(axis=1) < 10 * length)
    control = np.where(flags[:, None], control, 0)
    weight = np.where(flags, weight, 1)
    terms = _terms(ends, control, weight, _CHECKED)
    points = _chord(ends, _CHECKED) + terms[..., :2] / (1 + terms[..., 2:])
    flags &= np.abs(onto(points) - points).max(axis=(1, 2)) <= ROUND_OFF * reach
    return flags, _terms(ends, control, weight, t)
