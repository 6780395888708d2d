"""The safe bound, and its proof in ball arithmetic."""
