"""Solves that torch and JAX can differentiate. The derivative of a solve is another solve."""
