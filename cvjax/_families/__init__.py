"""The families of controls that the default joins. Each has a file, with its formula."""
