"""What every layer uses: errors, problems, record formats, text and units."""
