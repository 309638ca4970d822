"""Reading tables from the files that people save."""
