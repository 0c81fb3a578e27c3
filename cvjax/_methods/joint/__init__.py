"""Methods made of families of controls: several joint fits, and their blend."""
