"""What `auto` computes: its formulas, its network and the trained weights."""
