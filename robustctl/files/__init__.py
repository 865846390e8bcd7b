"""Reading users' files and writing ours. Nothing here knows a method."""
