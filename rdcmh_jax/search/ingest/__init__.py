"""One pipeline from any source of items to the store."""
