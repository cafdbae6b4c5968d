"""What a cell or a column's name means, in files and in feeds alike."""
