"""The interface of policies, and finding one by its name or its file."""
