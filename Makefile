VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test install lint docs benchmark

# The paper's wall, then an ABS beam from PrusaSlicer. The beam's mesh is coarse, for speed.
demo: $(READY)
	$(BIN)/am-fenics optimize example:demo
	$(BIN)/am-fenics optimize example:beam.gcode --set part.resolution=3mm --set part.cell_height=0.8mm
	@echo
	@echo "Open results/beam/optimize/report.html in a browser. The wall's is results/demo/optimize/report.html."

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

install: $(READY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . site
	@echo "Open site/index.html"

benchmark: $(READY)
	$(BIN)/python benchmarks/run.py

$(READY): pyproject.toml
	@sh tools/create_venv.sh $(VENV)
	@touch $@
