"""What a scan found and what to do about it, in sentences and in plain numbers."""
