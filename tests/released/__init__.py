"""What the first release (commit 23c7a48) offered, computed and saved."""
