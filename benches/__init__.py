"""Whole-server benchmarks, each beside its peers. `python -m benches --help` lists them."""
