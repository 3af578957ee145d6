"""How `auto` finds its baselines, which also guide the choice of lam."""
