"""From a query to hits: candidates, then rescoring, then words, within a filter."""
