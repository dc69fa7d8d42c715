"""Whether results stay right, and survive faults."""
