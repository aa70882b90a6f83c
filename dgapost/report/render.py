"""Render scenes with PyVista, off screen.

Without a usable OpenGL, VTK ends its process. So this file runs as a process of its own.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dgapost.errors import DgapostError
from dgapost.report.scenes import Scene

TIMEOUT = 600


def _picture(scene: Scene) -> np.ndarray:
    import pyvista

    # Graphics cards work in single precision, so the scene is moved to the origin.
    (low, high), (width, height) = scene.box, scene.pixels
    scale = np.array([width, height, height]) / (high - low)[[0, 1, 1]]
    points, ends = (
        ((x - (low + high) / 2) * scale).reshape(-1, 3) for x in (scene.points, scene.edges)
    )
    surface = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
    plotter = pyvista.Plotter(off_screen=True, window_size=[width, height], lighting="none")
    plotter.background_color = "white"
    plotter.add_light(pyvista.Light(position=(-0.3, 0.5, 0.81), light_type="scene light"))
    first, last = scene.limits
    plotter.add_mesh(
        surface,
        scalars=(scene.values.ravel() - first) / (last - first),
        cmap=scene.colours,
        clim=(0, 1),
        show_scalar_bar=False,
        lighting=scene.dim == 3,
        ambient=0.65,
        diffuse=0.35,
    )
    if len(ends):
        ends[:, 2] += 2  # In front of their faces.
        plotter.add_mesh(
            pyvista.line_segments_from_points(ends),
            color="#222233",
            lighting=False,
            line_width=scene.line_width,
        )
    plotter.enable_parallel_projection()
    plotter.camera_position = [(0, 0, points[:, 2].max() + 2 * height), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = height / 2
    plotter.reset_camera_clipping_range()
    picture = np.array(plotter.screenshot(return_img=True))
    plotter.close()
    if (picture == picture[0, 0]).all() and picture[0, 0].sum() in (0, 3 * 255):
        raise SystemExit("the picture came out blank")
    return picture


def render(scenes: dict[str, Scene]) -> dict[str, np.ndarray]:
    """Return each scene's pixels, which fill its box, or raise an error that says why not."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenes")
        path.write_bytes(pickle.dumps(scenes))
        command = [sys.executable, "-P", "-m", __name__, str(path)]
        # The package that runs here may be on no path that the new process knows.
        paths = [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
        try:
            done = subprocess.run(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TIMEOUT,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise DgapostError(type(error).__name__) from None
        if done.returncode < 0:
            raise DgapostError("VTK stopped, as it does without OpenGL. Install libosmesa6")
        if done.returncode:
            raise DgapostError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
        return pickle.loads(path.read_bytes())


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    file = Path(sys.argv[1])
    given = pickle.loads(file.read_bytes())
    try:
        file.write_bytes(pickle.dumps({name: _picture(scene) for name, scene in given.items()}))
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {' '.join(str(error).split())[:200]}")
