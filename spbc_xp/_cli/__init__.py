"""The spbc-xp command."""
