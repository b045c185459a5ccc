"""Reads the ways in which pictures and texts are laid out in files, each as a `Table`."""
