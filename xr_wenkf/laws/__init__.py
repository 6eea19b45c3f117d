"""The laws that all members obey: how each kind is found, and how it is kept."""
