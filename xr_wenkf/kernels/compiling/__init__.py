"""From a kernel's Python source to machine code in this process, through a cache on disk."""
