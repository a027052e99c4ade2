# Everything builds in the release profile and with the features of the whole workspace, so that
# each dependency compiles once.

CARGO := scripts/cargo.sh
FLAGS := --release --locked --workspace
TARGET := $(or $(CARGO_TARGET_DIR),target)
FHS := $(TARGET)/release/fhs
PYTHON := target/python

# The steps share one build directory and the machine's cores.
.NOTPARALLEL:
.PHONY: help build devnet test setup lint lint-rust lint-shell lint-js lint-python test-rust test-js \
	dist test-dist test-install bench

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build target/release/fhs
	@scripts/packages.sh build
	$(CARGO) build $(FLAGS) --bin fhs

devnet: build ## Start four validators and commit a first transfer; ARGS go to fhs devnet
	@$(FHS) devnet --demo $(ARGS)

test: lint test-rust test-js test-dist test-deploy test-client ## Run every linter and the test suite

lint: lint-rust lint-shell lint-js lint-python ## Run every linter

setup:
	@scripts/packages.sh test

node_modules: package-lock.json | setup
	npm ci --no-audit --no-fund
	@touch $@

$(PYTHON)/ready: $(wildcard examples/python/requirements*.txt) deploy/tests/requirements.txt | setup
	python3 -m venv $(PYTHON)
	$(PYTHON)/bin/pip install --quiet -r examples/python/requirements-dev.txt -r deploy/tests/requirements.txt
	@touch $@

lint-rust: setup
	cargo fmt --all --check
	$(CARGO) clippy $(FLAGS) --all-targets -- -D warnings

lint-shell: setup
	shellcheck .ci/run $(wildcard */*.sh deploy/*/*.sh)

lint-js: node_modules
	npm run --silent lint

lint-python: $(PYTHON)/ready
	$(PYTHON)/bin/ruff check --no-cache examples/python deploy/tests
	$(PYTHON)/bin/ruff format --no-cache --check examples/python deploy/tests
	cd examples/python && ../../$(PYTHON)/bin/mypy --cache-dir ../../target/mypy .
	cd deploy/tests && ../../$(PYTHON)/bin/mypy --cache-dir ../../target/mypy-deploy .

test-rust: setup node_modules $(PYTHON)/ready
	$(CARGO) test $(FLAGS) --no-fail-fast
	if grep -qs avx512ifma /proc/cpuinfo; then $(CARGO) test $(FLAGS) --lib -- --ignored in_lanes; fi
	if unshare -rm true 2>/dev/null; then \
		$(CARGO) test $(FLAGS) --test network -- --ignored a_peer_that_moves; \
	fi

# Programs that only talk to a node must not have to build one, nor a node without `evm` revm.
.PHONY: test-client
test-client:
	crates=$$(cargo tree --locked -p fhs-rpc --edges normal,build --prefix none) \
		&& ! echo "$$crates" | grep -E '^(librocksdb|rocksdb|libp2p)'
	crates=$$(cargo tree --locked -p fhs-cli --no-default-features --edges normal --prefix none) \
		&& ! echo "$$crates" | grep -E '^(revm|alloy)'

test-js: node_modules
	npm --silent test

dist: build ## Pack a release archive into target/dist
	scripts/dist.sh $(FHS) $(TARGET)/dist

# Packs the binary that the tests built. `dist` would compile it again, without their switches.
test-dist: test-rust
	scripts/dist.sh $(FHS) $(TARGET)/test-dist
	scripts/check-install.sh archive $(TARGET)/test-dist

.PHONY: test-deploy
test-deploy: test-rust $(PYTHON)/ready
	deploy/tests/run.sh $(PYTHON)/bin/python $(FHS)

test-install: dist ## Check that the archive and cargo install each give a working fhs (slow)
	scripts/check-install.sh archive $(TARGET)/dist
	scripts/check-install.sh cargo

bench: testkit node_modules ## Reproduce the figures in docs/performance.md; takes ARGS
	$(FHS)-faults figures $(ARGS)

.PHONY: testkit faults failovers overload soak uplinks upgrade

testkit:
	@scripts/packages.sh test
	$(CARGO) build $(FLAGS) --bin fhs --bin fhs-faults

faults: testkit ## Kill, freeze and cut off real nodes for 5 minutes, then check them; takes ARGS
	$(FHS)-faults run $(ARGS)

failovers: testkit ## Promote standbys 500 times, among faults of nodes and signers; takes ARGS
	$(FHS)-faults failovers $(ARGS)

overload: testkit ## Offer a chain ten times its peak rate; takes ARGS
	$(FHS)-faults overload $(ARGS)

uplinks: testkit ## Measure chains whose validators each have a capped uplink; takes ARGS
	$(FHS)-faults uplinks $(ARGS)

upgrade: testkit ## Upgrade a loaded chain from the binary FROM, node by node, and go back; takes ARGS
	$(FHS)-faults upgrade --from $(FROM) $(ARGS)

soak: testkit ## Watch memory and file descriptors under 30 minutes of traffic; takes ARGS
	$(FHS)-faults soak $(ARGS)

.PHONY: fuzz mutants audit

TARGETS := $(basename $(notdir $(wildcard fuzz/fuzz_targets/*.rs)))
CPU_SECONDS := 300

fuzz: ## Fuzz every parser, for five minutes a target; takes TARGETS, CPU_SECONDS and ARGS
	@scripts/packages.sh test
	RUSTC_WORKSPACE_WRAPPER=$(CURDIR)/scripts/instrument.sh $(CARGO) build $(FLAGS) $(TARGETS:%=--bin %)
	for name in $(TARGETS); do scripts/fuzz.sh $(TARGET)/release/$$name $(CPU_SECONDS) $(ARGS) || exit; done

mutants: ## Check that tests notice each small change to the safety and validity rules; takes ARGS
	@mkdir -p target
	@# Status 3 means that a mutant made a test hang, which counts as noticing it.
	scripts/tool.sh mutants 27.1.0 --package fhs-consensus --output target $(ARGS); \
		status=$$?; [ $$status = 0 ] || { [ $$status = 3 ] && [ ! -s target/mutants.out/missed.txt ]; }

audit: ## Check Cargo.lock against RustSec's advisories; takes ARGS
	scripts/tool.sh audit 0.22.2 $(ARGS)

.PHONY: snapshot-run

snapshot-run: setup ## Have a follower join a pruned chain of 1,000,000 accounts by snapshot
	$(CARGO) test $(FLAGS) --test sync -- --ignored --nocapture

.PHONY: simulator simulate-long model evaluation

simulator:
	@scripts/packages.sh build
	$(CARGO) build $(FLAGS) --bin fhs-sim

simulate-long: simulator ## Run 1,000,000 Twins scenarios and 100,000 fault schedules; takes SEED
	$(FHS)-sim twins --scenarios 1000000 --seed $(or $(SEED),1) --json
	$(FHS)-sim faults --scenarios 100000 --seed $(or $(SEED),1) --json
	$(FHS)-sim failovers --scenarios 20000 --seed $(or $(SEED),1) --json
	$(CARGO) test $(FLAGS) --bin fhs-sim -- --ignored --nocapture

model: simulator ## Search the model of both variants: view by view, and then in every order
	$(FHS)-sim model
	$(FHS)-sim model --basic
	$(FHS)-sim model --interleaved --views 3
	$(FHS)-sim model --interleaved --views 2 --basic

evaluation: simulator ## Regenerate the tables and plots of docs/evaluation.md
	$(FHS)-sim evaluate --page docs/evaluation.md

.PHONY: bench-store

bench-store: ## Measure the store's CPU time for each transaction
	@scripts/packages.sh build
	$(CARGO) test $(FLAGS) --lib store::tests::speed -- --ignored --nocapture --test-threads 1
