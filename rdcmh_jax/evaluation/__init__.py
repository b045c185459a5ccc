"""Retrieval metrics, reports, whole runs and the paper's experiments."""
