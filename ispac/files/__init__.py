"""Scenarios, channels, designs, echoes and datasets as files. Nothing here unpickles, and every write is atomic."""
