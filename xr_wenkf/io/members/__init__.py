"""Member files: opened as one lazy ensemble, and written back as restart files.

To open them, `grouping` sorts files into members, `views` shows each group as the description says,
and `joining` and `combining` make one Dataset. To write it, `slots` follows the same views back,
and `writing` copies each member's file and patches the copy, chunk by chunk and under a lock.
"""
