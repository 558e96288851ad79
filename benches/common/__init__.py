"""What the benchmarks share: rounds, reports, the kernel's figures, clients and workloads."""
