"""Finds, decodes and resizes pictures."""
