"""What a campaign will need: memory, disk and work, and whether it fits a GPU."""
