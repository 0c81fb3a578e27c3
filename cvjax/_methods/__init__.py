"""The methods, with a file or folder for each, and the splits."""
