"""How well a campaign did."""
