"""Timings beside peers, and long simulation studies. Run each as `python -m benchmarks.<name>`."""
