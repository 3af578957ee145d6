"""Each formula, once. Nothing here knows which engine will run it."""
