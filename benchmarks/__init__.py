"""Speed, memory and accuracy beside the peers that are installed. See docs/benchmarks.md."""
