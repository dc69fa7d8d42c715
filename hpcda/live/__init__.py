"""A campaign that follows the real weather: what `hpcda catch-up` fetches, runs and keeps."""
