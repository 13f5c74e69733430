"""From users' files to items: watching a folder, and sealing."""
