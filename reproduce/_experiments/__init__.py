"""A module for each policy, named after it, with a function `reproduce(study)`."""
