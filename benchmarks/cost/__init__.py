"""What campaigns take of time and memory."""
