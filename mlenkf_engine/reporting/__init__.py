"""From what a filter found to a result, its warnings, and the state that it keeps."""
