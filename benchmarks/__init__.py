"""Accuracy and speed tables; run each as ``python -m benchmarks.<name> --data FOLDER``."""
