"""What is saved and loaded: preprocessing, networks and weights."""
