"""The settings of a run: a tree of frozen dataclasses."""
