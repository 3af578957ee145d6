"""What runs the mathematics. An engine holds only loops and memory movement."""
