"""The kernel of the methods without a penalty. Its lanes are neighbouring channels."""
