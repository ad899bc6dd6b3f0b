"""Tests of the benchmarks themselves. They need no peer and no outside data."""
