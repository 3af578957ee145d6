"""`auto` on whole arrays."""
