# Each target first makes .venv and installs the tested versions of what it needs.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
PUBLISH := $(BIN)/python scripts/publish.py
# One thread for each test worker, since two run at once. Tests start many processes, which are
# quicker with bytecode, even where a container has turned that off.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(BIN)/python -m pytest --numprocesses 2

.PHONY: run test lint test-core test-quick test-long test-lowest results results-check pretrained speed docs
.PHONY: pretuned goodput tail llm unseen overload live wheels

# The README's first two rows: the mean with freshly trained agents, and a tail cost with the agent
# that ships. A second call reuses the first's work.
run: .venv/installed
	$(BIN)/sdlps benchmark paper-scv4-0.8 --policy static --policy diffusion \
		--policy diffusion-tuned --policy thresholds-tuned --policy optimal \
		--policy ppo --policy ars --seeds 3 --out runs/first
	$(BIN)/sdlps benchmark tail-scv4 --policy static-tuned --policy diffusion \
		--policy diffusion-tuned --policy thresholds-tuned --policy optimal \
		--policy pretrained --out runs/first-tail

test: .venv/installed-dev
	$(MAKE) --jobs 2 lint test-quick

lint: docs
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

test-quick: .venv/installed-dev
	$(PYTEST)

# The model, the engine and the environments alone.
test-core: .venv/installed-dev
	$(PYTEST) $(addprefix tests/gym/,model engine envs scenarios)

test-long: test-lowest .venv/installed-dev
	$(PYTEST) -m long

# The lowest versions that pyproject.toml allows, in a temporary environment. PyTorch alone stays
# at its version in constraints.txt, since another one is a download of gigabytes.
test-lowest: | $(BIN)/pip
	$(BIN)/python scripts/check_lowest_versions.py

# With ONLY="label label ...", just those policies and agents are run and published again.
results: SUITE := full
goodput: SUITE := goodput
tail: SUITE := tail
llm: SUITE := llm
results goodput tail llm: .venv/installed
ifeq ($(strip $(ONLY)),)
	$(BIN)/sdlps benchmark $(SUITE) --out runs/$(SUITE) --runs runs/agents
	$(PUBLISH) runs/$(SUITE)
else
	$(PUBLISH) runs/$(SUITE) --runs runs/agents --only $(ONLY)
endif

# A sample of the published cells, recomputed. A change that should move no figure must pass it.
results-check: .venv/installed
	$(BIN)/python scripts/check_results.py

# The agents that ship in the package are the best of five seeds. Those of `results` are reused.
pretrained: .venv/installed
	$(BIN)/python scripts/choose_pretrained.py runs/agents
	$(PUBLISH)

# Policies that start cold on random servers, without and with surges.
unseen overload: .venv/installed
	$(BIN)/sdlps benchmark $@ --out runs/$@
	$(PUBLISH) runs/$@

# The constants of the rivals in those suites, chosen on tuning servers and written to the source.
pretuned: .venv/installed-dev
	$(BIN)/python scripts/pretune_limiters.py
	$(BIN)/ruff format baselines/sdlps_baselines/limiters/pretuned_constants.py

# sdlps-gym, and sdlps-gate with only what a gate needs, in dist/.
wheels: .venv/installed-dev
	$(BIN)/python scripts/build_wheels.py

# The manual as a site, in site/. A broken link or a page that is left out is an error.
docs: .venv/installed-dev
	$(BIN)/mkdocs build

speed: .venv/installed-dev
	$(BIN)/python scripts/speed.py

# Policies on a real PostgreSQL, which this starts and stops. It wants two idle cores.
live: .venv/installed-live
	$(BIN)/python scripts/run_live.py --publish

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed; name one with PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/installed-live: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[live]'
	touch .venv/installed $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch .venv/installed .venv/installed-live $@
