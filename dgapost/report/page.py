"""Write ``report.html``, one page that needs no other file, and its pictures."""

import base64
import json
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dgapost.errors import DgapostError
from dgapost.report import table
from dgapost.report.verdict import cautions, ending, findings
from dgapost.store.atomic import replacing, write_text
from dgapost.store.saved import Checkpoint, read_result

MAX_CELLS = 3_000_000
"""One process draws the views, so larger meshes are left to ParaView."""

PICTURES = {
    "solution": "The solution on the last level.",
    "convergence": "Convergence. Slopes are fitted to the later half of the levels.",
    "mesh": "The last mesh.",
    "indicators": "The indicators by which cells are marked.",
    "effectivity": "The effectivity. A bound stays above 1.",
}


def _figures(result: Mapping[str, Any], checkpoint: Checkpoint, notes: list[str]) -> Iterator[Any]:
    """Yield each picture's name and file. The drawing libraries load only here."""
    from dgapost.report.fields import Fields
    from dgapost.report.render import render
    from dgapost.report.scenes import scenes

    fields = Fields(checkpoint) if sum(checkpoint.index["cells"]) <= MAX_CELLS else None
    views, pixels = scenes(fields) if fields and fields.dim > 1 else {}, {}
    with ThreadPoolExecutor(1) as pool:  # PyVista's process works while Matplotlib loads.
        rendering = pool.submit(render, views) if views else None
        from dgapost.report import figures

        for name, figure in figures.history(result["levels"]).items():
            yield name, figures.png(figure)
    try:
        pixels = rendering.result() if rendering else {}
    except DgapostError as error:
        notes.append(f"PyVista could not render ({error}), so Matplotlib drew the views.")
    drawn = {name: figures.view(scene, pixels.get(name)) for name, scene in views.items()}
    if fields is None:
        notes.append(f"A mesh of over {MAX_CELLS} cells is not drawn. Open solution.pvtu instead.")
    elif fields.dim == 1:
        drawn = figures.lines(fields)
    for name, figure in drawn.items():
        yield name, figures.png(figure)


def _flat(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for name, entry in value.items():
            yield from _flat(f"{key}.{name}".lstrip("."), entry)
    elif value is not None:
        yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _proven(level: Mapping[str, Any]) -> bool:
    """Tell whether what the page opens with is guaranteed: the goal, or else the bounds."""
    if "goal" not in level and level.get("guarantees"):
        return all(level["guarantees"].values())
    return level.get("goal", level)["guaranteed"]


def _page(title: str, result: Mapping[str, Any], pictures: list[Any], notes: list[str]) -> str:
    import jinja2

    levels, settings = result["levels"], result["settings"]
    last, rows = levels[-1], [table.cells(level, settings) for level in levels]
    tolerance = settings.get("adapt", {}).get("tolerance")
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=title,
        result=result,
        last=last,
        guaranteed=_proven(last),
        findings=findings(last),
        ending=ending(result["status"], last, settings),
        short=result["status"] != "converged"
        and (tolerance is not None or not result["status"].startswith("max_")),
        cautions=cautions(last),
        notes=[note for note in (*last["notes"], *notes) if note not in cautions(last)],
        pictures=pictures,
        columns=list(rows[-1]),
        rows=rows,
        settings=list(_flat("", settings)),
    )


def write_report(folder: Path) -> list[str]:
    """Draw the report of saved results. Return what could not be drawn, and why."""
    result = read_result(folder)
    checkpoint, notes, files = Checkpoint.of(folder, result), list[str](), {}
    try:
        with warnings.catch_warnings(action="ignore"):  # As of glyphs that the font lacks.
            for name, content in _figures(result, checkpoint, notes):
                files[name] = content
    except Exception as error:
        cause = error if isinstance(error, DgapostError) else f"{type(error).__name__}: {error}."
        notes.append(f"Some pictures could not be drawn: {cause}")
    pictures = []
    for name, caption in PICTURES.items():
        if name in files:
            with replacing(folder / "pictures" / f"{name}.png") as file:
                file.write(files[name])
            if checkpoint.index["cell"] == "tetrahedron" and name in (
                "solution",
                "mesh",
                "indicators",
            ):
                caption += " The cells towards the viewer are cut away."
            pictures.append((caption, base64.b64encode(files[name]).decode()))
    write_text(folder / "report.html", _page(folder.resolve().name, result, pictures, notes))
    return notes
