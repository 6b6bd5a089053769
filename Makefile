PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install $(PIP_FLAGS) --quiet --disable-pip-version-check --constraint constraints.txt

# Runs a checker on the folders laid out as they install, inside one package.
on_package = tree=$$(mktemp -d) && cp -rp core $$tree/rcscme && cp -rp storage tasks flows cli $$tree/rcscme && \
  (cd $$tree && "$(CURDIR)"/$(BIN)/$(1)); status=$$?; rm -rf $$tree; exit $$status

.PHONY: demo test test-slow test-long test-oldest test-lhotse test-slurm lint types docs pins

demo: .venv/installed
	$(BIN)/rcscme demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow and not long and not lhotse and not slurm'

test-slow: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'slow and not lhotse and not slurm'

test-long: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'long and not lhotse and not slurm'

# The flows and the stage tasks, on the oldest Prefect that pyproject.toml allows.
test-oldest: .venv/installed-oldest
	PYTHONPATH="$(CURDIR)/.venv/oldest" PREFECT_SERVER_EPHEMERAL_ENABLED=false $(BIN)/pytest tests/flows/test_enhance.py \
	  tests/tasks/test_stages.py -k 'seen_running or raises or transient or deferred or (each_runner and not processes)'

test-lhotse: .venv-lhotse/installed .venv/installed-dev
	.venv-lhotse/bin/pytest -m lhotse tests/storage/output/test_lhotse.py
	$(BIN)/pytest -m lhotse tests/test_tutorial.py

test-slurm: .venv/installed-dev
	command -v slurmctld || (apt-get update && apt-get install --yes --no-install-recommends slurmctld slurmd slurm-client munge)
	$(BIN)/pytest -m slurm tests/flows/runners/test_slurm.py

lint: .venv/installed-dev types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@$(call on_package,lint-imports --no-cache --config "$(CURDIR)/pyproject.toml")

types: .venv/installed-dev
	@$(call on_package,mypy --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" rcscme)

docs: .venv/installed
	$(BIN)/python -m scripts.write_reference

pins: .venv/installed
	$(BIN)/python -m tests.release.pin_steps

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing rcscme into .venv; this takes a few minutes, once."
	$(BIN)/python $(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing rcscme and its test tools into .venv; this takes a few minutes, once."
	$(BIN)/python $(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed

# Laid over .venv, with the versions of its dependencies that it needs.
.venv/installed-oldest: .venv/installed-dev
	$(BIN)/python -m pip install $(PIP_FLAGS) --quiet --no-deps --upgrade --target .venv/oldest prefect==3.7.0 \
	  apprise==1.13.1 cachetools==7.3.6 fastapi==0.136.3 orjson==3.13.0 python-slugify==8.0.4 \
	  sqlalchemy==2.0.59 websockets==16.1.1
	@touch $@

# Lhotse imports urllib3 without declaring it.
.venv-lhotse/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lhotse
	.venv-lhotse/bin/pip install --quiet torch==2.13.0
	.venv-lhotse/bin/pip install --quiet lhotse urllib3 pytest hypothesis httpx psutil
	.venv-lhotse/bin/pip install --quiet --no-deps --editable .
	@touch $@
