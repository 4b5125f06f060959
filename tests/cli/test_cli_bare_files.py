"""`simulate` and `inspect` on a part's own file, with no case file."""

import gzip
import zipfile

import pytest
from cli_cases import answer, call, changed

from am_fenics import examples, gcode

QUICK = ["--no-pictures", "--frames", "0", *changed("numerics.cooling_steps=2", "part.resolution=4 mm")]
BLOCK = "M109 S210\nM83\nG1 X10 Y10 Z.4 F600\nG1 X18 E5\nG1 Z.8\nM106 S99\nG1 X10 E5\n"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plates(path, *texts):
    with zipfile.ZipFile(path, "w") as archive:
        for number, text in enumerate(texts, 1):
            archive.writestr(f"Metadata/plate_{number}.gcode", text)
    return path


def test_the_material_comes_from_the_file(tmp_path):
    (tmp_path / "part.gcode.gz").write_bytes(gzip.compress(f"; filament_type = PETG\n{BLOCK}".encode()))
    found = answer(
        "simulate", "part.gcode.gz", *QUICK, *changed("material.conductivity=0.2", "part.resolution=2 mm")
    )
    assert found["settings"]["material"] == {"name": "petg", "conductivity": 0.2} and not found["warnings"]
    other = answer(
        "simulate", "part.gcode.gz", *QUICK, *changed("material.name=pla", "process.speed_factor=2")
    )
    assert (
        "first layer" in other["warnings"][1] and "for PETG, but the material is pla" in other["warnings"][0]
    )


@pytest.mark.parametrize(
    ("header", "problem"), [("", "does not name"), ("; filament_type = TPU\n", "for TPU")]
)
def test_an_unknown_filament_is_refused_with_the_fix(tmp_path, header, problem):
    (tmp_path / "part.gcode").write_text(header + BLOCK)
    done = call("simulate", "part.gcode")
    assert done.status == 2 and problem in done.err and "--set material.name=" in done.err


def test_a_plate_is_chosen(tmp_path):
    file = plates(tmp_path / "two.3mf", BLOCK, f"; filament_type = PLA\n{BLOCK}G1 Z1.2\nG1 X18 E5\n")
    assert "Set plate to one of: 1, 2" in call("inspect", file).err
    assert answer("inspect", file, "--plate", "2")["layers"] == 3
    assert answer("inspect", file, *changed("part.plate=1"))["layers"] == 2
    assert answer("simulate", file, *QUICK, *changed("part.plate=2"))["settings"]["material"]["name"] == "pla"


def test_the_optimum_is_written_in_the_container_that_it_came_in(tmp_path):
    file = plates(tmp_path / "one.gcode.3mf", f"; filament_type = PLA\n{BLOCK}")
    answer(
        "optimize", file, "--out", "out", *QUICK, *changed("optimize.variables.convection.bounds=[20, 30]")
    )
    assert 0.14 < gcode.read("out/optimised.gcode.3mf").fan[1] < 0.29


def test_a_mesh_is_inspected():
    found = answer("inspect", examples.find("bracket.msh"), *changed("part.scale=mm"))
    assert found["cells"] > 100 and 0.005 < max(found["size"]) < 0.1


def test_a_missing_file_is_named():
    done = call("simulate", "absent.bgcode")
    assert done.status == 2 and "absent.bgcode: there is no such file" in done.err
