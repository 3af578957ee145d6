"""Backend-specific code. It accelerates or differentiates; it defines no method."""
