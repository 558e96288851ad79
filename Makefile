# Each target installs what it lacks (on Debian and Ubuntu) or names it (elsewhere).
# The work is in scripts/; `make help` lists the targets.

export PG_CONFIG DESTDIR PYTEST_ARGS PG_SOURCE PG_VERSIONS PG_PREFIX

.NOTPARALLEL:
.PHONY: build console install uninstall demo lint test test-versions test-failover regress bench package clean help

build: ## Build the library for the Postgres that PG_CONFIG names
	@scripts/build

console: ## Build the console, traffic-control
	@scripts/build-console

install: build console ## Install both into that Postgres, or under DESTDIR
	@scripts/install

uninstall: ## Remove what `install` installed
	@scripts/uninstall

demo: ## Show three outages with and without `protect = all`, on a throwaway server
	@scripts/demo

lint: ## Check formatting, lints and types of the Rust, Python and shell code
	@scripts/lint

test: lint ## Lint, then run the core tests and pg_test/ (PYTEST_ARGS go to pytest)
	@scripts/test

test-versions: ## Run pg_test/ on Postgres 16, 17 and 18 (or PG_VERSIONS), from conda-forge or PG_PREFIX
	@scripts/test-versions

test-failover: ## Take a published policy through failovers, with Patroni, etcd and PgBouncer
	@scripts/test-failover

regress: ## Compare Postgres's own suites, from the tree PG_SOURCE, with and without us (REGRESS takes options)
	@scripts/regress $(REGRESS)

bench: ## Run the benchmarks (BENCH names some, and takes their options)
	@scripts/bench $(BENCH)

package: build console ## Put a .deb and a tarball in dist/ (DEBFULLNAME and DEBEMAIL name the maintainer)
	@scripts/package

clean: ## Remove everything that was built or downloaded
	rm -rf target dist console/target fuzz/target .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -rf {} +

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile
