"""The parts of GMA's experiments: random graphs with their covers, and the claims about them."""
