"""The evaluator for samplers on a CPU, and a file for each of its shortcuts."""
