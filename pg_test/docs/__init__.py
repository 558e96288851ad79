"""What the README, the guides and the demo say holds."""
