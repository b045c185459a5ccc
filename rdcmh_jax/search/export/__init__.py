"""Copies an index's codes and items to files and databases."""
