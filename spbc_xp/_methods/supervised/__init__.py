"""SPBCN and SPBCI as users call them, and the model that they fit."""
