"""A campaign: its configuration, its run loop and its store."""
