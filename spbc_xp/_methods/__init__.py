"""The baseline methods and their input checks."""
