"""Reruns the experiments of the papers: a module for each policy, with a function `reproduce(study)`."""
