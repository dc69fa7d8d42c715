"""How good the analyses are."""
