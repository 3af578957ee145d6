"""What every layer needs to know about array libraries, files and messages."""
