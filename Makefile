# Everything builds in the release profile, so that each dependency compiles once.

CARGO := scripts/cargo.sh
FLAGS := --release --locked
TARGET := $(or $(CARGO_TARGET_DIR),target)
FHS := $(TARGET)/release/fhs

# The steps share one build directory and the machine's cores.
.NOTPARALLEL:
.PHONY: help build devnet test setup lint lint-rust lint-shell lint-js test-rust test-js \
	dist test-dist test-install bench

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build target/release/fhs
	@scripts/packages.sh build
	$(CARGO) build $(FLAGS) -p fhs-cli

devnet: build ## Start four validators and commit a first transfer; ARGS go to fhs devnet
	@$(FHS) devnet --demo $(ARGS)

test: lint test-rust test-js test-dist ## Run every linter and every test

lint: lint-rust lint-shell lint-js ## Run every linter

setup:
	@scripts/packages.sh test

node_modules: package-lock.json | setup
	npm ci --no-audit --no-fund
	@touch $@

lint-rust: setup
	cargo fmt --all --check
	$(CARGO) clippy $(FLAGS) --workspace --all-targets -- -D warnings

lint-shell: setup
	shellcheck .ci/run $(wildcard */*.sh)

lint-js: node_modules
	npm run --silent lint

test-rust: setup node_modules
	$(CARGO) test $(FLAGS) --workspace --no-fail-fast

test-js: node_modules
	npm --silent test

dist: build ## Pack a release archive into target/dist
	scripts/dist.sh $(FHS) $(TARGET)/dist

test-dist: dist
	scripts/check-install.sh archive $(TARGET)/dist

test-install: test-dist ## Check that the archive and cargo install each give a working fhs (slow)
	scripts/check-install.sh cargo

bench: build ## Reproduce the figures in docs/performance.md
	scripts/bench.sh $(FHS) $(ARGS)
