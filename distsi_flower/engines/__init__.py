"""Where a study runs. Each engine carries the same messages between the Coordinator and Sites."""
