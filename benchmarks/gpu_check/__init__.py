"""Every kernel and workflow on a GPU, beside the CPU of the same machine."""
