"""What a user describes: networks and flows, with their units and arrays."""
