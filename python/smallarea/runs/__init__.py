"""Many fits at once: on any executor, resumable, and in flat memory."""
