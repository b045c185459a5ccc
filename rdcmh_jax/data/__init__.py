"""Reads files of every supported layout into one `Dataset`."""
