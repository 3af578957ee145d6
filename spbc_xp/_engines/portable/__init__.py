"""The engine that needs only the Array API. It runs everything, on any library and device."""
