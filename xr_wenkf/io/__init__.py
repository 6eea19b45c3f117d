"""Files: members and observations in, restart files out.

Three rules keep a run from losing anything. Each read and each copy of a member is checked against
the `Stamp` that the file had when it was opened. Every output goes through `staging`, which locks
it and hands out a hidden draft. `publishing` renames the drafts, and marks the final names until
all are in place.
"""
