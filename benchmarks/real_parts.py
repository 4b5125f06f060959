"""Speed and memory on sliced parts, in the layered scheme. Use an otherwise idle machine.

    python benchmarks/real_parts.py defaults [FILE.gcode ...]
    python benchmarks/real_parts.py scaling|gradient [FILE.gcode]

Times include reading the file and, but for `gradient`, the error estimate. Memory is the sum over the ranks.
The exit status is 1 if a figure misses its target.
"""

import gzip
import sys
import tempfile
from pathlib import Path

from run import HERE, earlier_release, missed, probe, ratio, report

SLICED = HERE.parent / "meshes/sliced"
OWN_PARTS = ("plate_pla", "plate_petg", "plate_abs", "bar_abs", "tray_abs", "wall_60", "wall_150")


def file(name):
    return str(name if Path(name).exists() else SLICED / f"{name}.gcode.gz")


def defaults(*names):
    for name in names or OWN_PARTS:
        run = probe(ranks=2, path=file(name))
        what = f"{Path(name).name}, {run['cells']:,} cells, 2 ranks"
        report(f"{what} (s)", run["process_seconds"], at_most=120)
        report(f"{what} (MB)", run["megabytes"], at_most=4000)


def sizes_for(path, cells):
    """The default boxes, scaled until there are about so many. A box is at least a layer tall."""
    import am_fenics as am

    part = am.from_gcode(path)
    for _ in range(4):
        if abs(len(part.cells) / cells - 1) > 0.04:
            part = part.remeshed((len(part.cells) / cells) ** 0.4)
    return {"resolution": part.remesher.resolution, "cell_height": part.remesher.cell_height}


def scaling(name="bar_abs"):
    path = file(name)
    few, many = ({"path": path, **sizes_for(path, cells)} for cells in (5000, 50_000))
    small, large, shared = probe(**few), probe(**many), probe(ranks=2, **many)
    what = f"{large['cells']:,} cells over {small['cells']:,}"
    tenfold = large["cells"] / small["cells"] / 10
    ratio(f"{what} (s)", large["seconds"], small["seconds"], at_most=15 * tenfold)
    memory = large["megabytes_above_idle"], small["megabytes_above_idle"]
    ratio(f"{what} (MB above an idle import)", *memory, at_most=12 * tenfold)
    ratio(f"{large['cells']:,} cells: 1 rank over 2 (s)", large["seconds"], shared["seconds"], at_least=1.6)

    with earlier_release() as environment, tempfile.NamedTemporaryFile(suffix=".gcode") as plain:
        plain.write((gzip.open if path.endswith(".gz") else open)(path, "rb").read())
        plain.flush()
        probe(environment=environment, shape="block", columns=2, layers=2)
        before = probe(environment=environment, **few | {"path": plain.name})
    what = f"{large['cells']:,} cells now over {before['cells']:,} at the release (s)"
    ratio(what, large["seconds"], before["seconds"], at_most=1)
    bare = probe(estimate=False, **many)
    ratio("the same without the errors and the peel demand (s)", bare["seconds"], before["seconds"])


def gradient(name="tray_abs"):
    probe(path=file("small_bar"), scale=3, estimate=False, gradient=True)
    value, both = (probe(ranks=2, path=file(name), estimate=False, gradient=each) for each in (False, True))
    ratio("with a gradient for each layer's speed and fan (s)", both["seconds"], value["seconds"], at_most=3)
    report("its memory on 2 ranks (MB)", both["megabytes"], at_most=4000)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (defaults, scaling, gradient)}
    if not sys.argv[1:] or sys.argv[1] not in sections:
        sys.exit(__doc__)
    probe(path=file("small_bar"), scale=3)  # fills the compile cache
    sections[sys.argv[1]](*sys.argv[2:])
    sys.exit(bool(missed))
