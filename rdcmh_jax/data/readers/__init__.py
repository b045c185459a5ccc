"""Reads users' arrays, tables and folder layouts."""
