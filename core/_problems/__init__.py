"""What a policy is asked, the paths that its flows take, and what it answers."""
